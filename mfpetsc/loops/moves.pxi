# The functions of `moves`, which says what they do, as fused loops. `compiled.pyx` includes this file.

cdef enum:
    CENTRED, FORWARD, BACKWARD


cdef enum:
    VELOCITY, SELECTIVITY, NARROWING, PER_FACE


cdef struct Axis:
    # The planes of `ahead`, `behind` and `faces` lie `size` apart, and those of `congestion` lie `apart`.
    Count size, apart
    In ahead, behind, congestion, faces
    double blend


cdef struct Move:
    double velocity, selectivity, weight, from_ahead, from_behind, kept, widest, threshold, width, per_width


cdef struct Beyond:
    double distance, middle, span, share, idle_share, velocity, work


cdef Axis axis_of(ahead, behind, congestion, faces, double blend) except *:
    """A single plane of `congestion` stands for all."""
    cdef Count size = block_of(faces, 0).size // 4
    cdef Count apart = 0 if block_of(congestion, 0).size == size else size
    cdef In planes = data(congestion, 2 * PER_FACE * size if apart else size)
    return Axis(size, apart, data(ahead, 3 * size), data(behind, 2 * size), planes, data(faces, 4 * size), blend)


cdef inline double within(double value, double lowest, double highest) noexcept nogil:
    return min(max(value, lowest), highest)


cdef inline double conductance(Axis a, Count i, int side) noexcept nogil:
    return a.ahead[2 * a.size + i] / a.faces[(2 + side) * a.size + i]


cdef inline double congested(Axis a, Count i, Move m, int plane) noexcept nogil:
    cdef In values = a.congestion + i
    return m.from_ahead * values[plane * a.apart] + m.from_behind * values[(PER_FACE + plane) * a.apart]


cdef inline double narrowing(Axis a, Count i, int side) noexcept nogil:
    return a.congestion[i + (side * PER_FACE + NARROWING) * a.apart]


cdef inline Move move_of(Axis a, Count i, int kind) noexcept nogil:
    """`kind` is a constant wherever this is inlined."""
    cdef Count n = a.size
    cdef double front = a.faces[i] * a.faces[2 * n + i], back = a.faces[n + i] * a.faces[3 * n + i]
    cdef double has_front = 1.0 if front > 0 else 0.0, has_back = 1.0 if back > 0 else 0.0
    cdef Move m
    if kind == CENTRED:
        m.weight = 0.5 * (front + back)
        m.from_ahead = front * (1 / (front + back + 1e-100))
        m.from_behind = back * (1 / (front + back + 1e-100))
    elif kind == FORWARD:
        m.weight, m.from_ahead, m.from_behind = front, has_front, has_back * (1 - has_front)
    else:
        m.weight, m.from_ahead, m.from_behind = back, has_front * (1 - has_back), has_back
    m.weight = m.weight if m.weight > 0 else 1.0
    m.velocity = m.from_ahead * a.ahead[i] + m.from_behind * a.behind[i]
    m.selectivity = m.from_ahead * a.ahead[n + i] + m.from_behind * a.behind[n + i]
    if kind != CENTRED:
        m.velocity += congested(a, i, m, VELOCITY)
        m.selectivity += congested(a, i, m, SELECTIVITY)
    m.selectivity = m.selectivity if fabs(m.selectivity) > 1e-40 else 1e-40
    m.kept = max(1 - max(narrowing(a, i, 0), narrowing(a, i, 1)), 0.0)
    m.widest = 2 * min(conductance(a, i, 0), conductance(a, i, 1))
    m.threshold = m.kept * m.widest
    m.width = a.blend * m.threshold
    m.per_width = 0.5 / max(m.width, 1e-100)
    return m


cdef inline Beyond beyond(Move m, double control, double side) noexcept nogil:
    cdef Beyond b
    b.distance = m.threshold - side * m.velocity
    cdef double push = side * m.selectivity * control, start = b.distance - m.width, end = b.distance + m.width
    cdef double first = within(0, start, end), last = within(push, start, end)
    cdef double passed = max(push, end), idly_passed = max(end, 0.0)
    # The compiler may reorder sums. These bounds keep its rounding from being divided by a width of zero.
    cdef double entered = within(push - start, 0, 2 * m.width)
    b.middle, b.span = 0.5 * (first + last), last - first
    b.share = within(0.5 + within(push - b.distance, -1e100, 1e100) * m.per_width, 0, 1)
    b.idle_share = within(0.5 - b.distance * m.per_width, 0, 1)
    b.velocity = 0.5 * entered * entered * m.per_width + max(push - end, 0.0)
    cdef double blended = b.span * m.per_width * (b.middle * (b.middle - start) + b.span * b.span * (1.0 / 12))
    cdef double upwinded = 0.5 * (passed - idly_passed) * (passed + idly_passed)
    b.work = (blended if first != last else 0.0) + (upwinded if passed != idly_passed else 0.0)
    return b


cdef inline double gain(Axis a, In rises, Count i, int kind) noexcept nogil:
    cdef double forward = a.faces[i] * rises[i], backward = a.faces[a.size + i] * rises[a.size + i]
    return 0.5 * (forward + backward) if kind == CENTRED else forward if kind == FORWARD else backward


cdef inline double per_square(Move m) noexcept nogil:
    return m.weight / (m.selectivity * m.selectivity)


cdef wide rates_run(
    Count start, Count count, Out forward, Out backward, Out squares, Out speeds, In control, Axis a
) noexcept nogil:
    cdef Count i, j, n = a.size
    cdef Move c, f, b
    cdef Beyond above, below, onward, back
    cdef double centred
    for j in range(count):
        i = start + j
        c, f, b = move_of(a, i, CENTRED), move_of(a, i, FORWARD), move_of(a, i, BACKWARD)
        above, below = beyond(c, control[i], 1), beyond(c, control[i], -1)
        onward, back = beyond(f, control[n + i], 1), beyond(b, control[2 * n + i], -1)
        centred = c.velocity + c.selectivity * control[i] - above.velocity + below.velocity
        centred = within(centred, -c.threshold, c.threshold)
        forward[i] = a.faces[i] * (max(conductance(a, i, 0) + 0.5 * centred, 0.0) + onward.velocity)
        backward[i] = a.faces[n + i] * (max(conductance(a, i, 1) - 0.5 * centred, 0.0) + back.velocity)
        squares[i] += c.weight * control[i] * control[i] + 2 * (
            per_square(f) * onward.work + per_square(b) * back.work - per_square(c) * (above.work + below.work)
        )
        speeds[j] = max(speeds[j], fabs(centred) + onward.velocity + back.velocity)


def jump_rates(forward, backward, squares, control, ahead, behind, congestion, faces, double blend):
    cdef Axis a = axis_of(ahead, behind, congestion, faces, blend)
    cdef double *onward = data(forward, a.size, True)
    cdef double *back = data(backward, a.size, True)
    cdef double *effort = data(squares, a.size, True)
    cdef In moves = data(control, 3 * a.size)
    cdef double speeds[CHUNK]  # A running maximum would keep the loop from using vector registers.
    cdef double fastest = 0
    cdef Count i, chunk
    for i in range(CHUNK):
        speeds[i] = 0
    for chunk in range((a.size + CHUNK - 1) // CHUNK):
        rates_run(chunk * CHUNK, min(<Count> CHUNK, a.size - chunk * CHUNK), onward, back, effort, speeds, moves, a)
    for i in range(min(<Count> CHUNK, a.size)):
        fastest = max(fastest, speeds[i])
    return fastest


cdef inline double best_move(Axis a, In rises, Count i, int kind, double gamma, double fastest) noexcept nogil:
    cdef Move m = move_of(a, i, kind)
    cdef double limit = fastest / fabs(m.selectivity) if m.selectivity != 1e-40 else 0.0
    return within(-m.selectivity * gain(a, rises, i, kind) / (gamma * m.weight), -limit, limit)


cdef wide best_run(Out centred, Out forward, Out backward, In rises, Axis a, double gamma, double most) noexcept nogil:
    cdef Count i
    for i in range(a.size):
        centred[i] = best_move(a, rises, i, CENTRED, gamma, most)
        forward[i] = best_move(a, rises, i, FORWARD, gamma, most)
        backward[i] = best_move(a, rises, i, BACKWARD, gamma, most)


def best_moves(best, rises, double gamma, double fastest, ahead, behind, congestion, faces, double blend):
    cdef Axis a = axis_of(ahead, behind, congestion, faces, blend)
    cdef double *out = data(best, 3 * a.size, True)
    best_run(out, out + a.size, out + 2 * a.size, data(rises, 2 * a.size), a, gamma, fastest)


cdef wide weights_run(Out centred, Out forward, Out backward, In control, In paying, Axis a) noexcept nogil:
    cdef Count i, n = a.size
    cdef Move c, f, b
    for i in range(n):
        c, f, b = move_of(a, i, CENTRED), move_of(a, i, FORWARD), move_of(a, i, BACKWARD)
        centred[i] = paying[i] * c.weight * (1 - beyond(c, control[i], 1).share - beyond(c, control[i], -1).share)
        forward[i] = paying[i] * f.weight * beyond(f, control[n + i], 1).share
        backward[i] = paying[i] * b.weight * beyond(b, control[2 * n + i], -1).share


def move_weights(weights, control, paying, ahead, behind, congestion, faces, double blend):
    cdef Axis a = axis_of(ahead, behind, congestion, faces, blend)
    cdef double *out = data(weights, 3 * a.size, True)
    weights_run(out, out + a.size, out + 2 * a.size, data(control, 3 * a.size), data(paying, a.size), a)


cdef struct Slopes:
    double velocity, selectivity, threshold


cdef inline Slopes part_slopes(
    Move m, double control, double side, double own_gain, double paying, double blend
) noexcept nogil:
    cdef Beyond b = beyond(m, control, side)
    cdef double rise = b.span * m.per_width if m.width > 0 else b.share - b.idle_share
    cdef double spread = b.span * b.span * (1.0 / 12)
    cdef double paid = paying * per_square(m) * rise if rise != 0 else 0.0
    cdef double by_distance = -side * own_gain * b.share - paid * b.middle
    cdef double by_width = side * own_gain * b.share * (1 - b.share)
    by_width -= paid * 2 * m.per_width * (b.middle * (b.middle - b.distance) + spread)
    return Slopes(
        -side * by_distance,
        own_gain * b.share * control + paid * (b.middle * b.middle + spread) / m.selectivity,
        by_distance + (blend * by_width if m.width > 0 else 0.0),
    )


cdef struct Cell:
    Move c, f, b
    Slopes centred, onward, back
    double diffusion


cdef inline Cell cell_slopes(In control, In rises, In paying, Axis a, Count i) noexcept nogil:
    cdef Count n = a.size
    cdef Cell s
    cdef double centred = gain(a, rises, i, CENTRED)
    s.c, s.f, s.b = move_of(a, i, CENTRED), move_of(a, i, FORWARD), move_of(a, i, BACKWARD)
    cdef Slopes above = part_slopes(s.c, control[i], 1, centred, paying[i], a.blend)
    cdef Slopes below = part_slopes(s.c, control[i], -1, centred, paying[i], a.blend)
    s.onward = part_slopes(s.f, control[n + i], 1, gain(a, rises, i, FORWARD), paying[i], a.blend)
    s.back = part_slopes(s.b, control[2 * n + i], -1, gain(a, rises, i, BACKWARD), paying[i], a.blend)
    s.centred.velocity = centred - above.velocity - below.velocity
    s.centred.selectivity = centred * control[i] - above.selectivity - below.selectivity
    s.centred.threshold = -above.threshold - below.threshold
    s.diffusion = (
        gain(a, rises, i, FORWARD) / a.faces[2 * n + i] - gain(a, rises, i, BACKWARD) / a.faces[3 * n + i]
        + 2 * (s.c.kept * s.centred.threshold + s.f.kept * s.onward.threshold + s.b.kept * s.back.threshold)
        / max(a.faces[2 * n + i], a.faces[3 * n + i])
    )
    return s


cdef inline double on_face(Cell s, int side, double centred, double onward, double back) noexcept nogil:
    if side == 0:
        return s.c.from_ahead * centred + s.f.from_ahead * onward + s.b.from_ahead * back
    return s.c.from_behind * centred + s.f.from_behind * onward + s.b.from_behind * back


cdef wide slopes_run(
    Out b_ahead, Out s_ahead, Out diffusion, Out b_behind, Out s_behind, In control, In rises, In paying, Axis a
) noexcept nogil:
    cdef Count i
    cdef Cell s
    for i in range(a.size):
        s = cell_slopes(control, rises, paying, a, i)
        b_ahead[i] = on_face(s, 0, s.centred.velocity, s.onward.velocity, s.back.velocity)
        b_behind[i] = on_face(s, 1, s.centred.velocity, s.onward.velocity, s.back.velocity)
        s_ahead[i] = on_face(s, 0, s.centred.selectivity, s.onward.selectivity, s.back.selectivity)
        s_behind[i] = on_face(s, 1, s.centred.selectivity, s.onward.selectivity, s.back.selectivity)
        diffusion[i] = s.diffusion


cdef wide congested_run(
    Out b_ahead, Out s_ahead, Out diffusion, Out b_behind, Out s_behind,
    Out up_b_ahead, Out up_s_ahead, Out narrow_ahead, Out up_b_behind, Out up_s_behind, Out narrow_behind,
    In control, In rises, In paying, Axis a,
) noexcept nogil:
    cdef Count i
    cdef Cell s
    cdef double narrow
    for i in range(a.size):
        s = cell_slopes(control, rises, paying, a, i)
        b_ahead[i] = on_face(s, 0, s.centred.velocity, s.onward.velocity, s.back.velocity)
        b_behind[i] = on_face(s, 1, s.centred.velocity, s.onward.velocity, s.back.velocity)
        s_ahead[i] = on_face(s, 0, s.centred.selectivity, s.onward.selectivity, s.back.selectivity)
        s_behind[i] = on_face(s, 1, s.centred.selectivity, s.onward.selectivity, s.back.selectivity)
        up_b_ahead[i] = on_face(s, 0, 0, s.onward.velocity, s.back.velocity)
        up_b_behind[i] = on_face(s, 1, 0, s.onward.velocity, s.back.velocity)
        up_s_ahead[i] = on_face(s, 0, 0, s.onward.selectivity, s.back.selectivity)
        up_s_behind[i] = on_face(s, 1, 0, s.onward.selectivity, s.back.selectivity)
        narrow = -s.c.widest * (s.centred.threshold + s.onward.threshold + s.back.threshold) if s.c.kept > 0 else 0.0
        narrow_ahead[i] = narrow if narrowing(a, i, 0) >= narrowing(a, i, 1) else 0.0
        narrow_behind[i] = narrow - narrow_ahead[i]
        diffusion[i] = s.diffusion


def coefficient_slopes(slopes, by_congestion, control, rises, paying, ahead, behind, congestion, faces, double blend):
    cdef Axis a = axis_of(ahead, behind, congestion, faces, blend)
    cdef Count n = a.size
    cdef double *out = data(slopes, 5 * n, True)
    cdef In moves = data(control, 3 * n), gains = data(rises, 2 * n), paid = data(paying, n)
    if by_congestion is None:
        slopes_run(out, out + n, out + 2 * n, out + 3 * n, out + 4 * n, moves, gains, paid, a)
        return
    cdef double *own = data(by_congestion, 2 * PER_FACE * n, True)
    congested_run(
        out, out + n, out + 2 * n, out + 3 * n, out + 4 * n,
        own, own + n, own + 2 * n, own + 3 * n, own + 4 * n, own + 5 * n,
        moves, gains, paid, a,
    )


cdef inline double surplus(Move m, double own, double centred, double side) noexcept nogil:
    cdef double with_own = beyond(m, own, side).velocity, with_centred = beyond(m, centred, side).velocity
    return side * (with_own - with_centred) / m.selectivity if own != centred and m.selectivity != 1e-40 else 0.0


cdef wide net_run(Out net, In control, Axis a) noexcept nogil:
    cdef Count i, n = a.size
    for i in range(n):
        net[i] = control[i] + (
            surplus(move_of(a, i, FORWARD), control[n + i], control[i], 1)
            + surplus(move_of(a, i, BACKWARD), control[2 * n + i], control[i], -1)
        )


def net_control(net, control, ahead, behind, congestion, faces, double blend):
    cdef Axis a = axis_of(ahead, behind, congestion, faces, blend)
    net_run(data(net, a.size, True), data(control, 3 * a.size), a)


cdef inline void ramps_at(
    Out out, Count planes, In rows, Count n, double push, double diffusion, double blend, bint slopes
) noexcept nogil:
    cdef double widening = rows[14 * n], threshold = rows[13 * n] + widening * diffusion + 1e-100
    cdef double width = blend * threshold, per_width = 0.5 / width, velocity, selectivity, gain, share, bend, across
    cdef double value = rows[12 * n] * push + rows[15 * n] * diffusion
    cdef double by_push = rows[12 * n], by_diffusion = rows[15 * n], first = 0, mixed = 0, second = 0
    cdef int k
    for k in range(4):
        selectivity, gain = rows[(4 + k) * n], rows[(8 + k) * n]
        velocity = rows[k * n] + selectivity * push
        share = within(0.5 + (velocity - threshold) * per_width, 0, 1)
        value += gain * (width * share * share + max(velocity - threshold - width, 0.0))
        bend = gain * per_width if share * (1 - share) > 0 else 0.0
        across = -2 * blend * velocity * per_width * widening if share * (1 - share) > 0 else 0.0
        by_push += gain * share * selectivity
        by_diffusion += widening * gain * share * (blend * (1 - share) - 1)
        first += bend * selectivity * selectivity
        mixed += bend * selectivity * across
        second += bend * across * across
    out[0] = value
    if slopes:
        out[planes], out[2 * planes] = by_push, by_diffusion
        out[3 * planes], out[4 * planes], out[5 * planes] = first, mixed, second


cdef wide ramps_run(
    Out out, Count size, In rows, Count n, In push, In diffusion, double blend, bint slopes
) noexcept nogil:
    cdef Count i
    if slopes:
        for i in range(n):
            ramps_at(out + i, size, rows + i, n, push[i], diffusion[i], blend, True)
    else:
        for i in range(n):
            ramps_at(out + i, size, rows + i, n, push[i], diffusion[i], blend, False)


def ramps(out, rows, push, diffusion, double blend):
    cdef Block block = block_of(push, 0)
    cdef bint slopes = len(out) > 1
    cdef Count k, n = block.run, size = block.size
    cdef double *found = data(out, (6 if slopes else 1) * size, True)
    cdef In own = data(rows, 16 * n), pushes = data(push, size), added = data(diffusion, size)
    for k in range(size // n):
        ramps_run(found + k * n, size, own, n, pushes + k * n, added + k * n, blend, slopes)


def jams(
    planes, velocities, densities, peak, critical, steepness, bint is_fixed, bint is_directed, double room, double least
):
    cdef Count i, side, n = block_of(peak, 0).size
    cdef double *out = data(planes, 4 * n, True)
    cdef In v = data(velocities, 2 * n), rho = data(densities, 2 * n)
    cdef In top = data(peak, n), c = data(critical, n), kappa = data(steepness, n)
    cdef double demand[2]
    cdef double supply[2]
    cdef double factor[2]
    cdef double own, speed, wave, fullness
    cdef bint is_congested
    for i in range(n):
        is_congested = False
        for side in range(2 if top[i] != 0 else 0):
            own = v[side * n + i]
            speed, wave = fabs(own) + 1e-100, rho[side * n + i] * kappa[i] * fabs(top[i])
            demand[side], supply[side], factor[side] = own, 1, 1
            if speed < wave:
                is_congested, factor[side] = True, speed / wave
            if rho[side * n + i] > c[i] or not is_fixed:
                is_congested, fullness = True, rho[side * n + i] / c[i] if is_fixed else 1.0
                demand[side], supply[side] = top[i] / fullness, max(fullness * own / top[i], least)
        for side in range(2):
            out[(2 * side + 1) * n + i] = 0
            if is_congested:
                own = v[side * n + i]
                if not is_directed or (top[i] > 0) == (side == 0):
                    own = 0.0 if own * top[i] < 0 and not is_directed else own
                    out[2 * side * n + i] += demand[side] * supply[1 - side] - own
                out[(2 * side + 1) * n + i] = max(1 - factor[side] - room * factor[1 - side], 0.0)
