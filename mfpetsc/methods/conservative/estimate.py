"""The errors of J and of the other figures, from their values on other grids. All is collective.

Space and time are each compared with the other held fixed, so that their errors cannot cancel. Coarser grids are
blind to what the problem's own misses too. Where the data have such detail, a finer grid is tried.
"""

import math
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace

import numpy as np

from mfpetsc.arrays import Array
from mfpetsc.driver.bars import ErrorBar, Figure, shortfall
from mfpetsc.driver.session import Session
from mfpetsc.equations.conservative import Conservative
from mfpetsc.equations.diagnostics import UPWINDING, peclet_number
from mfpetsc.equations.flow import Flow
from mfpetsc.equations.fokker_planck import TIGHT
from mfpetsc.errors import BreakdownError, InputError
from mfpetsc.geometry.survey import Geometry, lay_out, stands_in
from mfpetsc.methods.conservative.levels import COMPARED, Stage, coarser, halved, resampled
from mfpetsc.methods.conservative.richardson import (
    CORNERED,
    KINKED,
    ROUGH,
    SMOOTH,
    UPWINDED,
    Order,
    cautious_order,
    largest,
    remaining,
)
from mfpetsc.methods.conservative.samples import Reference, Sample
from mfpetsc.problem.data.people import People
from mfpetsc.problem.definition.figures import COST, FIELDS, scalar_names
from mfpetsc.problem.expressions.terms import Term

Solver = Callable[[Conservative, Array, float], Sample | None]
"""Gives the solution on another grid, or None if that cannot be had.

It is told the costs to compare with, and the difference below which that comparison does not matter.
"""
_AFFORDABLE = 1_200_000
"""Points times steps, for a grid that is finer than the problem's own."""
_CORNER_TRUST = 1.5
"""The coarsest mesh barely resolves a gap between obstacles, and shows a lower order than finer ones do."""
_FIELDS = 15
"""What a search keeps, against the densities that one sweep may."""
_ASKEW, _FEWEST_ASKEW = (0.4, 0.3), 5
"""The shares of the intervals, and the least count, of meshes that have few points in common with the problem's.

Walls that are no rims need only the coarser one.
"""
_UNSEEN_ORDER = 1.5
"""At which their error is taken to fall, where no three meshes show the order."""
_FINER = (2, 4, 8, 16, 32, 64)
_FINER_SEAMS, _FINER_GAPS = 4, 4
"""The least of these factors that resolves a jump in σ or a thin drift, and one that is taken to resolve any gap."""
_LEFT_BEYOND = 1.5
"""A finer mesh that resolves a detail removes two thirds of the error, or more."""
_SPACE_MATTERS, _TIME_MATTERS, _GAP_MATTERS = 1e-4, 1e-3, 0.01
"""The shares of J from which a detail within a cell, one within a step, and a narrow gap get a warning."""
_FEWEST_STEPS = 4
"""Up to so many, coarser steps say too little, and finer ones are tried."""
_WORTH_AXES = 1.5
"""The multiple of the wanted error that the mesh must make, for its axes' shares to be worth their solves."""
_WHOLE_DOOR = 0.99


def most_points(session: Session[Conservative], steps: int) -> float:
    """The size of the largest mesh that is worth trying with this many steps, and that fits into memory."""
    own = session.geometry.mesh.size
    worthwhile = max(_AFFORDABLE, own * len(session.finest.schedule))
    return min(worthwhile, own * max(session.budget.slices // _FIELDS, session.specification.steps)) / steps


def _largest_of(errors: Sequence[Array | None]) -> Array | None:
    known = [own for own in errors if own is not None]
    return np.max(known, axis=0) if known else None


class Estimate:
    """`flow` is on the first of the `stages`, with these `costs`. Some grids are `solved`, by label.

    An error is a vector: that of J, and then a reading's others. The run's progress keeps each reading until the bar is
    done, and `on_reading` is told of it.
    """

    def __init__(
        self,
        session: Session[Conservative],
        stages: list[Stage],
        flow: Flow,
        costs: Array,
        solved: Mapping[str, Sample],
        solver: Solver,
        on_reading: Callable[[], None] = lambda: None,
    ) -> None:
        for propagator in session.finest.propagators:
            propagator.release()  # The other grids need the room.
        self._session = session
        self._solver = solver
        self._own = stages[0]
        self._reference, self._on_reading = Reference(session.finest, flow, costs), on_reading
        self._costs, self._cost, self._count = self._reference.reading, float(costs.sum()), len(costs)
        self._known: dict[str, Array | None] = {
            label: np.array(own) for label, own in session.progress.readings.items()
        }
        self._known[stages[0].label] = self._costs
        for label, sample in solved.items():
            if label not in self._known:
                self._keep(label, sample)
        self._geometries = [stage.geometry for stage in stages]
        self._finest, self._problem = session.finest, session.specification
        self._doubts: list[str] = []
        self._orders = list[float]()
        self._has_details = False
        """Whether a finer grid had to be tried."""
        is_noiseless = any(sigma.is_zero for own in self._problem.populations for sigma in own.sigma)
        self._is_upwinded = is_noiseless or peclet_number(self._finest, flow) > UPWINDING
        self._is_smooth = not (
            self._finest.level.is_rough() or self._has_corners() or self._is_upwinded or self._is_pointed()
        )

    def _keep(self, label: str, sample: Sample) -> None:
        self._known[label] = reading = self._reference.read(sample)
        self._session.progress.readings = self._session.progress.readings | {label: reading.tolist()}

    def _sizes(self, change: Array) -> Array:
        """The error that a change of the readings stands for."""
        return np.append(largest(change[: self._count]), np.abs(change[self._count :]))

    def _remaining(self, last: Array, before: Array | None, order: Order, trust: float = 1.0) -> Array:
        """That of J is the largest of each population's and their sum's."""
        count = self._count
        last, *earlier = (np.insert(own, 0, own[:count].sum()) for own in (last, before) if own is not None)
        self._orders.append(cautious_order(last[0], earlier[0][0] if earlier else None, order))
        errors = remaining(last, earlier[0] if earlier else None, order, trust)
        return np.append(errors[: count + 1].max(), errors[count + 1 :])

    def _has_corners(self) -> bool:
        """Obstacles, or doors that end within a side."""
        geometry = self._own.geometry
        return geometry.cuts is not None or any(door.share.min() < _WHOLE_DOOR for door in geometry.doors)

    def _order(self) -> Order:
        """That of the mesh. A cell on a rim stands for the density on it, which a finite β feels at first order."""
        problem, scope = self._problem, self._session.setting.scope
        has_slow_rim = any(math.isfinite(problem.exits[rim.exit].beta) for rim in self._own.geometry.rims)
        if self._is_upwinded and self._own.geometry.cuts:
            return CORNERED
        if self._is_upwinded or (has_slow_rim and problem.mesh.dimension > 1):
            return UPWINDED
        terms = (term for own in problem.populations for term in (*own.terms, own.final) if term)
        is_kinked = not (self._has_corners() or self._is_pointed() or any(map(scope.may_jump, terms)))
        return SMOOTH if self._is_smooth else KINKED if is_kinked else ROUGH

    def _is_pointed(self) -> bool:
        """A bump that is narrower than a cell spreads by a share that depends on where it lies in that."""
        sources = (field.source for field in self._problem.fields.values())
        return any(
            isinstance(source, People) and source.width < max(self._own.geometry.mesh.spacing) for source in sources
        )

    def _on(
        self, geometry: Geometry, times: Array, rival: Array, lean: float = 0.0, slight: float = 0.0
    ) -> Array | None:
        label = Stage(geometry, times).label + (f", leaning {lean:+g}" if lean else "")
        if label not in self._known:
            self._known[label] = None
            if sample := self._sample(geometry, times, lean, rival[: self._count], slight):
                self._keep(label, sample)
                self._on_reading()
        return self._known[label]

    def _sample(self, geometry: Geometry, times: Array, lean: float, rival: Array, slight: float) -> Sample | None:
        # Another grid's point may fall on a singularity that the user's avoids.
        with suppress(BreakdownError, InputError), self._session.build(geometry, times, lean) as scheme:
            return self._solver(scheme, rival, slight)
        return None

    def _change(self, one: tuple[Geometry, Array], other: tuple[Geometry, Array]) -> Array | None:
        first = self._on(*one, self._costs)
        second = None if first is None else self._on(*other, first)
        return None if first is None or second is None else first - second

    def bar(self, substeps: float, search: float) -> ErrorBar | None:
        """`substeps` is their error, and `search` the distance of `cost` from the minimum on its grid."""
        bar = None
        if self._problem.solver.levels == 1:
            self._warn_of_narrow(self._finest.level.narrow_terms())
            self._warn_of_fast()
        elif (space := self._space()) is not None and (time := self._time()) is not None:
            names, values = [*scalar_names(self._problem), *FIELDS], self._costs[self._count :]
            time[1:] += self._of_substeps()
            parts = zip(names, values.tolist(), space[1:].tolist(), time[1:].tolist(), strict=True)
            figures = {name: Figure(value, *errors) for name, value, *errors in parts}
            search += TIGHT * abs(self._cost)
            bar = ErrorBar(float(space[0]), float(time[0]) + substeps, search, self._is_smooth, figures=figures)
            bar = replace(
                bar, substeps=substeps, orders=None if self._has_details else (self._orders[0], self._orders[-1])
            )
        if bar and shortfall(self._problem.solver.accuracy, self._cost, bar)[1] > 1:
            bar, self._doubts = self._by_axis(bar), []  # The next grid will have its own doubts.
        for doubt in self._doubts:
            self._session.warn(doubt)
        self._session.progress.readings = {}
        return bar

    def _of_substeps(self) -> Array | float:
        """Beside that of J. Longer steps take more substeps, which hides this error from their comparison."""
        if not (rival := self._reference.flow.rival):
            return 0.0
        reading = self._reference.read(Sample.of(self._finest, rival[0], rival[0].costs))
        return rival[1] * self._sizes(reading - self._costs)[1:]

    def _space(self) -> Array | None:
        (own, *others), times, error = self._geometries, self._own.times, None
        if others and (last := self._change((own, times), (others[0], times))) is not None:
            half = halved(times) if len(times) > 2 else times
            before = self._change((others[0], half), (others[1], half)) if others[1:] else None
            order = self._order()
            error = self._remaining(last, before, order, _CORNER_TRUST if own.cuts else 1.0)
            for share in _ASKEW if own.rims or before is None else _ASKEW[-1:] if own.cuts else ():
                error = self._askew(share, error, 1 if order.most == 1 else _UNSEEN_ORDER if before is None else 2)
        level = self._finest.level
        narrow = level.narrow_terms()
        has_seams = level.is_rough([sigma for own in self._problem.populations for sigma in own.sigma])
        has_seams = has_seams or self._has_thin_drift()
        if error is not None and not (narrow or has_seams or own.is_cramped):
            return error
        self._has_details = True
        lost = self._beyond_the_mesh(narrow, _FINER_SEAMS if has_seams else 2)
        own_error = 0.0 if error is None else error[0]
        if lost is None or lost[0] > max(_SPACE_MATTERS * abs(self._cost), own_error / 2):
            self._warn_of_narrow(narrow)
        if own.is_cramped and lost is None and error is not None:
            error *= 1 if self._problem.has_walkers else 2  # A queue passes a gap at its true width on any mesh.
        elif own.is_cramped and lost is not None and lost[0] > max(_GAP_MATTERS * abs(self._cost), own_error):
            self._doubts.append("a gap in domain.obstacle, or an exit, is only a cell or two wide. Raise domain.points")
        return _largest_of([error, lost])

    def _has_thin_drift(self) -> bool:
        """Whether the coarser meshes lose a peak of a drift. It acts exponentially, so they may agree by chance."""
        sites, drifts = self._finest.level.points, [term for own in self._problem.populations for term in own.drift]
        is_lost = any(sites.is_narrow_on(other.mesh, term) for other in self._geometries[1:COMPARED] for term in drifts)
        return bool(self._finest.team.max(float(is_lost)))

    def _askew(self, share: float, error: Array, order: float) -> Array:
        """Nested meshes can agree by chance: if there are only two, or if a wall lies alike in their cells."""
        own, times = self._own.geometry, self._own.times
        intervals = [
            max(int(share * n) | 1, ranks, _FEWEST_ASKEW)
            for n, ranks in zip(own.mesh.intervals, self._session.setting.layout, strict=True)
        ]
        other = lay_out(self._problem, own.mesh.with_intervals(intervals), own.share)
        multiple = share**-order - 1
        costs = self._on(other, times, self._costs, slight=multiple * error[0]) if stands_in(other, own) else None
        return error if costs is None else np.maximum(error, self._sizes(costs - self._costs) / multiple)

    def _beyond_the_mesh(self, narrow: list[Term], least: int) -> Array | None:
        """By a mesh, at `least` so much finer, that resolves gaps and `narrow` terms; or by leaning the averages."""
        own, times = self._own.geometry, self._own.times
        finer, is_resolved, is_sure, seemed = None, False, False, False
        for factor in _FINER:
            mesh = own.mesh.with_intervals([factor * n for n in own.mesh.intervals])
            substeps = (
                factor * len(self._reference.flow.schedule)
                if self._finest.schedule.has_jams
                else len(self._finest.schedule)
            )
            if is_sure or mesh.size > most_points(self._session, substeps):
                break
            if stands_in(geometry := lay_out(self._problem, mesh, own.share), own):
                with suppress(InputError), self._session.build(geometry, times) as scheme:
                    is_roomy = factor >= _FINER_GAPS or not geometry.is_cramped
                    # A detail can hide from one mesh's probes, so it must seem resolved on two in a row.
                    is_resolved = factor >= least and is_roomy and not scheme.level.narrow_terms()
                    is_sure, seemed = is_resolved and (seemed or not narrow), is_resolved
                    finer = geometry
        change = self._change((own, times), (finer, times)) if finer else None
        sizes = [] if change is None else [_LEFT_BEYOND * self._sizes(change)]
        if narrow and (change is None or not is_resolved):
            leaning = (self._on(own, times, self._costs, lean) for lean in (-1.0, 1.0))
            sizes += [self._sizes(costs - self._costs) for costs in leaning if costs is not None]
        return _largest_of(sizes)

    def _time(self) -> Array | None:
        if self._problem.is_stationary:
            return self._sizes(0 * self._costs)
        times, pieces, error = self._own.times, self._finest.pieces, None
        usable = [g for g in self._geometries[1:] if self._known.get(Stage(g, times).label, 0) is not None]
        meshes = usable[:2] or [self._own.geometry]
        first, second = meshes[0], meshes[-1]
        smooth = self._is_smooth and not len(self._session.setting.timeline.jumps)
        if len(times) > 2 and (last := self._change((first, times), (first, half := halved(times)))) is not None:
            before = self._change((second, half), (second, halved(half))) if len(half) > 2 else None
            error = self._remaining(last, before, SMOOTH if smooth else ROUGH)
        if error is not None and len(times) > _FEWEST_STEPS and not pieces.fast:
            return error
        self._has_details = True
        finer, lost = resampled(pieces.nodes, 2 * len(pieces.nodes) - 2), None
        for geometry in usable or [first]:
            if lost is None and geometry.mesh.size <= most_points(self._session, len(finer) - 1):
                lost = self._change((geometry, times), (geometry, finer))
        matters = max(_TIME_MATTERS * abs(self._cost), 0.0 if error is None else error[0] / 2)
        if pieces.lost or lost is None or self._sizes(lost)[0] > matters:
            self._warn_of_fast()
        return _largest_of([error, None if lost is None else (4 if pieces.lost else 4 / 3) * self._sizes(lost)])

    def _warn_of_narrow(self, terms: list[Term]) -> None:
        text = "has detail that is narrower than a cell, and is averaged. Raise domain.points"
        self._doubts += [f"{term.label} {text}" for term in terms]

    def _warn_of_fast(self) -> None:
        for term in (pieces := self._finest.pieces).fast:
            means = "Even substeps miss that" if term in pieces.lost else "Substeps follow it, but a control does not"
            self._doubts.append(f"{term.label} varies within a time step. {means}. Raise time.steps")

    def _by_axis(self, bar: ErrorBar) -> ErrorBar:
        """With the neediest figure's error of space shared out among the axes, by halving each alone."""
        own, times, setting = self._own.geometry, self._own.times, self._session.setting
        name, multiple = shortfall(self._problem.solver.accuracy, self._cost, bar)
        if bar.of(name).space * multiple <= _WORTH_AXES * bar.of(name).total:
            return bar
        index, whole, changes = [COST, *bar.figures].index(name), bar.of(name).space, []
        for axis in range(own.mesh.dimension if own.mesh.dimension > 1 else 0):
            geometry = coarser(own, own.mesh, range(axis, axis + 1), setting.scope, setting.layout)
            change = self._change((own, times), (geometry, times)) if geometry else None
            changes.append(whole if change is None else float(self._sizes(change)[index]))
        total = math.fsum(changes)
        if not total or self._finest.level.narrow_terms():
            return bar
        return replace(bar, axes=tuple(change / total for change in changes))
