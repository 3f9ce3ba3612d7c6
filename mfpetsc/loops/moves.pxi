# The functions of `moves`, which says what they do, as fused loops. `compiled.pyx` includes this file.

cdef enum:
    CENTRED, FORWARD, BACKWARD


cdef struct Axis:
    # The planes of `ahead`, `behind` and `faces` lie `size` apart.
    Count size
    In ahead, behind, faces


cdef struct Move:
    double velocity, selectivity, weight, from_ahead, from_behind, threshold


cdef Axis axis_of(ahead, behind, faces) except *:
    cdef Count size = block_of(faces, 0).size // 4
    return Axis(size, data(ahead, 3 * size), data(behind, 2 * size), data(faces, 4 * size))


cdef inline double conductance(Axis a, Count i, int side) noexcept nogil:
    return a.ahead[2 * a.size + i] / a.faces[(2 + side) * a.size + i]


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
    m.threshold = 2 * min(conductance(a, i, 0), conductance(a, i, 1))
    return m


cdef inline double clipped(Move m, int kind, double control) noexcept nogil:
    cdef double velocity = m.velocity + m.selectivity * control
    if kind == CENTRED:
        return min(max(velocity, -m.threshold), m.threshold)
    return max(velocity, m.threshold) if kind == FORWARD else min(velocity, -m.threshold)


cdef inline double acts(Move m, int kind, double control) noexcept nogil:
    cdef double velocity = m.velocity + m.selectivity * control
    if kind == CENTRED:
        return 1.0 if fabs(velocity) <= m.threshold else 0.0
    return 1.0 if (velocity if kind == FORWARD else -velocity) > m.threshold else 0.0


cdef inline double gain(Axis a, In rises, Count i, int kind) noexcept nogil:
    cdef double forward = a.faces[i] * rises[i], backward = a.faces[a.size + i] * rises[a.size + i]
    return 0.5 * (forward + backward) if kind == CENTRED else forward if kind == FORWARD else backward


cdef inline double square(Move m, int kind, double control) noexcept nogil:
    cdef double steered = clipped(m, kind, control), idle = clipped(m, kind, 0)
    cdef double part = (steered - idle) * (steered + idle - 2 * m.velocity) / (m.selectivity * m.selectivity + 1e-100)
    return m.weight * (control * control if acts(m, kind, control) * acts(m, kind, 0) > 0 else part)


cdef wide rates_run(
    Count start, Count count, Out forward, Out backward, Out squares, Out speeds, In control, Axis a
) noexcept nogil:
    cdef Count i, j, n = a.size
    cdef Move c, f, b
    cdef double centred, onward, back
    for j in range(count):
        i = start + j
        c, f, b = move_of(a, i, CENTRED), move_of(a, i, FORWARD), move_of(a, i, BACKWARD)
        centred = clipped(c, CENTRED, control[i])
        onward = max(f.velocity + f.selectivity * control[n + i] - f.threshold, 0.0)
        back = max(-b.velocity - b.selectivity * control[2 * n + i] - b.threshold, 0.0)
        forward[i] = a.faces[i] * (max(conductance(a, i, 0) + 0.5 * centred, 0.0) + onward)
        backward[i] = a.faces[n + i] * (max(conductance(a, i, 1) - 0.5 * centred, 0.0) + back)
        squares[i] += (
            square(c, CENTRED, control[i]) + square(f, FORWARD, control[n + i])
            + square(b, BACKWARD, control[2 * n + i])
        )
        speeds[j] = max(speeds[j], fabs(centred) + onward + back)


def jump_rates(forward, backward, squares, control, ahead, behind, faces):
    cdef Axis a = axis_of(ahead, behind, faces)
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
    cdef double limit = fastest / (fabs(m.selectivity) + 1e-100)
    return min(max(-m.selectivity * gain(a, rises, i, kind) / (gamma * m.weight), -limit), limit)


cdef wide best_run(Out centred, Out forward, Out backward, In rises, Axis a, double gamma, double most) noexcept nogil:
    cdef Count i
    for i in range(a.size):
        centred[i] = best_move(a, rises, i, CENTRED, gamma, most)
        forward[i] = best_move(a, rises, i, FORWARD, gamma, most)
        backward[i] = best_move(a, rises, i, BACKWARD, gamma, most)


def best_moves(best, rises, ahead, behind, faces, double gamma, double fastest):
    cdef Axis a = axis_of(ahead, behind, faces)
    cdef double *out = data(best, 3 * a.size, True)
    best_run(out, out + a.size, out + 2 * a.size, data(rises, 2 * a.size), a, gamma, fastest)


cdef inline double move_weight(Axis a, In control, In target, Count i, int kind) noexcept nogil:
    cdef Move m = move_of(a, i, kind)
    cdef double start = control[kind * a.size + i], end = target[kind * a.size + i]
    cdef double way = fabs(m.selectivity * (end - start))
    cdef double share = fabs(clipped(m, kind, end) - clipped(m, kind, start)) / (way + 1e-100)
    return m.weight * max(min(share, 1.0), acts(m, kind, start) * acts(m, kind, end))


cdef wide weights_run(Out centred, Out forward, Out backward, In control, In target, Axis a) noexcept nogil:
    cdef Count i
    for i in range(a.size):
        centred[i] = move_weight(a, control, target, i, CENTRED)
        forward[i] = move_weight(a, control, target, i, FORWARD)
        backward[i] = move_weight(a, control, target, i, BACKWARD)


def move_weights(weights, control, target, ahead, behind, faces):
    cdef Axis a = axis_of(ahead, behind, faces)
    cdef double *out = data(weights, 3 * a.size, True)
    weights_run(out, out + a.size, out + 2 * a.size, data(control, 3 * a.size), data(target, 3 * a.size), a)


cdef struct Slopes:
    double velocity_ahead, selectivity_ahead, velocity_behind, selectivity_behind, threshold


cdef inline Slopes move_slopes(Axis a, In control, In rises, double paying, Count i, int kind) noexcept nogil:
    cdef Move m = move_of(a, i, kind)
    cdef double value = control[kind * a.size + i], active = acts(m, kind, value), own_gain = gain(a, rises, i, kind)
    cdef double per_square = 1 / (m.selectivity * m.selectivity + 1e-100), stiffness = paying * m.weight * per_square
    cdef double held = 0.0 if active > 0 else clipped(m, kind, value) - m.velocity
    cdef double idly_held = clipped(m, kind, 0) - m.velocity
    cdef double by_end = 0.0 if held == idly_held else stiffness * (held - idly_held)
    cdef double by_velocity = active * own_gain - by_end
    cdef double by_selectivity = active * own_gain * value - by_end * (held + idly_held) * m.selectivity * per_square
    cdef double side = copysign(1.0, m.velocity + m.selectivity * value), by_threshold
    if kind == CENTRED:
        by_threshold = side * (1 - active) * own_gain
        by_threshold += side * by_end if side * m.velocity >= 0 else side * stiffness * (held + idly_held)
    else:
        by_threshold = -by_velocity if kind == FORWARD else by_velocity
    return Slopes(
        m.from_ahead * by_velocity, m.from_ahead * by_selectivity,
        m.from_behind * by_velocity, m.from_behind * by_selectivity, by_threshold,
    )


cdef wide slopes_run(
    Out b_ahead, Out s_ahead, Out diffusion, Out b_behind, Out s_behind, In control, In rises, In paying, Axis a
) noexcept nogil:
    cdef Count i, n = a.size
    cdef Slopes c, f, b
    for i in range(n):
        c = move_slopes(a, control, rises, paying[i], i, CENTRED)
        f = move_slopes(a, control, rises, paying[i], i, FORWARD)
        b = move_slopes(a, control, rises, paying[i], i, BACKWARD)
        b_ahead[i] = c.velocity_ahead + f.velocity_ahead + b.velocity_ahead
        s_ahead[i] = c.selectivity_ahead + f.selectivity_ahead + b.selectivity_ahead
        b_behind[i] = c.velocity_behind + f.velocity_behind + b.velocity_behind
        s_behind[i] = c.selectivity_behind + f.selectivity_behind + b.selectivity_behind
        diffusion[i] = (
            gain(a, rises, i, FORWARD) / a.faces[2 * n + i] - gain(a, rises, i, BACKWARD) / a.faces[3 * n + i]
            + 2 * (c.threshold + f.threshold + b.threshold) / max(a.faces[2 * n + i], a.faces[3 * n + i])
        )


def coefficient_slopes(slopes, control, rises, paying, ahead, behind, faces):
    cdef Axis a = axis_of(ahead, behind, faces)
    cdef Count n = a.size
    cdef double *out = data(slopes, 5 * n, True)
    slopes_run(
        out, out + n, out + 2 * n, out + 3 * n, out + 4 * n,
        data(control, 3 * n), data(rises, 2 * n), data(paying, n), a,
    )
