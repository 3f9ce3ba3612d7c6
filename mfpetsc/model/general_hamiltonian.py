"""The Hamiltonian of any controls, for one population over one step. A cell has one value of each.

They push the cell's mass with u(a), add the diffusion D(a), and cost L(a). The rates are those of three equal moves
in `hamiltonian.py`, and the minimiser is sought in each cell. A control is shaped (control, *block), and may have more
components than the population uses. All is collective.
"""

from collections.abc import Mapping
from functools import cached_property

import numpy as np

from mfpetsc.arrays import Array, Values
from mfpetsc.errors import BreakdownError
from mfpetsc.model.confinement import barred, confined, confined_minimum, projected
from mfpetsc.model.control_set import ControlSet
from mfpetsc.model.hamiltonian import MOVES, Hamiltonian
from mfpetsc.model.landscape import Landscape, Walls
from mfpetsc.model.term import Coefficients, Derivative, Frozen, Moments
from mfpetsc.problem.definition.scope import describe_point
from mfpetsc.problem.expressions.algebra import ZERO
from mfpetsc.solvers.pointwise import lowest

_ACCURACY = 0.003
"""Of a minimiser, as a share of the way to it."""
_SCANNED, _ON_RIDGES = 350, 50
"""The points of a scan for the global minimiser. Fewer do where H is convex to each side of a ridge."""


class GeneralHamiltonian:
    """`plain` has the coefficients that no control changes, and no effort. `values` are those of the atoms."""

    def __init__(self, controls: ControlSet, plain: Hamiltonian, values: Mapping[str, Values]) -> None:
        self.coefficients = plain.coefficients
        self._controls, self._terms, self._plain, self._values = controls, controls.terms, plain, values
        self._population, self._grid = controls.population, controls.population.grid
        self._steers_noise = any(tree != ZERO for tree in self._terms.parts[len(self._grid.axes) : -2])
        self._last: tuple[Array, list[Values]] | None = None

    def _variables(self, control: Array) -> dict[str, Values]:
        points = self.acting(control).reshape(-1, *self._grid.shape)
        return {**self._values, **dict(zip(self._terms.names, points, strict=True))}

    def acting(self, control: Array) -> Array:
        """The admissible points that stand for a control."""
        points = self._controls.flat(control)
        if self._terms.is_confined and len(cells := self._population.room.on_walls):
            with self._population.team.locally():
                points[:, cells] = projected(self._walls, self._controls.region, points[:, cells])
        return points

    @cached_property
    def _walls(self) -> Walls:
        room = self._population.room
        outward = room.outward.reshape(len(room.outward), -1)[:, room.on_walls]
        ahead, behind = (own.reshape(*own.shape[:2], -1)[..., room.on_walls] for own in self._plain.on_faces())
        velocity, selectivity = outward * np.where(outward[:, None] < 0, ahead, behind).swapaxes(0, 1)
        values = {
            name: np.broadcast_to(own, self._grid.shape).flat[room.on_walls] if np.ndim(own) else own
            for name, own in self._values.items()
        }
        return Walls(self._terms, values, velocity, selectivity)

    def escaping(self, control: Array) -> Array:
        """The cells in which no control was found that keeps the agents inside."""
        found, cells = np.zeros(self._grid.shape, bool), self._population.room.on_walls
        if len(cells):
            speeds, gradients = self._walls.escapes(self.acting(control)[:, cells])
            sizes = np.abs(gradients * self._controls.region.scale).sum(axis=1)
            found.flat[cells] = ((speeds > _ACCURACY * sizes) & (sizes > 0)).any(axis=0)
        return found

    def _parts(self, control: Array) -> list[Values]:
        """The last are kept, since a step asks for them several times."""
        if self._last is None or self._last[0] is not control:
            parts: list[Values] = [0.0] * len(self._terms.parts)
            with self._population.team.locally():
                found = self._terms.of_parts(variables := self._variables(control))
                parts = [self._checked(*pair, variables) for pair in zip(found, self._terms.labels, strict=True)]
            self._last = control, parts
        return self._last[1]

    def _checked(self, values: Values, label: str, variables: Mapping[str, Values]) -> Values:
        if (is_finite := np.isfinite(values)).all():
            return values
        if (wrong := ~is_finite & self._population.room.holding).any():
            controls = self._population.definition.controls
            at = "".join(f", {own.label} = {np.asarray(variables[own.name])[wrong][0]:.3g}" for own in controls)
            raise BreakdownError(
                f"{label}: it is not finite at {describe_point(self._grid.positions, wrong)}, t = {variables['t']:.6g}"
                f"{at}. Narrow {self._population.definition.key('control.bounds')}, or guard it with max, min or where"
            )
        return np.where(is_finite, values, 0.0)

    def _moved(self, control: Array) -> tuple[Hamiltonian, Array]:
        """The plain one with the controls' diffusion, and the moves of their pushes."""
        parts, axes, hamiltonian = self._parts(control), self._grid.axes, self._plain
        if self._steers_noise:
            coefficients = Coefficients(self.coefficients.planes.copy())
            for axis in axes:
                coefficients.diffusion[axis] += parts[len(axes) + axis]
            hamiltonian = Hamiltonian(self._population, coefficients, 0.0)
        moves = np.empty((len(axes), MOVES, *self._grid.shape))
        for axis in axes:
            moves[axis] = parts[axis]
        return hamiltonian, moves

    def rates(self, control: Array, forward: Array, backward: Array) -> tuple[Array, float]:
        """As for the quadratic one."""
        hamiltonian, moves = self._moved(control)
        effort, crossing = hamiltonian.rates(moves, forward, backward)
        return effort + self._parts(control)[-2], crossing

    def outlay(self, control: Array) -> float:
        """This rank's part of what is paid per unit of time whatever the mass."""
        if self._terms.parts[-1] == ZERO:
            return 0.0
        return float((self._parts(control)[-1] * self._population.cells.volume).sum())

    def motion(self, control: Array) -> tuple[Array, Array]:
        hamiltonian, moves = self._moved(control)
        return hamiltonian.motion(moves)

    def loss(self, control: Array) -> Array:
        loss = self.coefficients.loss
        if self._terms.hazard != ZERO:
            with self._population.team.locally():
                (hazard,) = self._terms.of_hazard(variables := self._variables(control))
                loss = loss + self._checked(hazard, self._population.definition.exchange.hazard.label, variables)
        return loss

    def sensitivity(self, control: Array, moments: Moments) -> Coefficients:
        hamiltonian, moves = self._moved(control)
        return hamiltonian.sensitivity(moves, moments)

    def pull_back(self, frozen: Frozen, control: Array, moments: Moments, derivative: Derivative) -> None:
        """Add what J gains from the coupling through the controls' own terms."""
        keys, program = self._terms.by_atoms
        cells, by_atoms, motions = self._population.cells, dict[str, Values](), len(self._terms.parts) - 2
        factors: list[Values] = [*[0.0] * motions, moments.occupancy, frozen.length * cells.volume, -moments.at_stake]
        with self._population.team.locally():
            if any(part < motions for part, _ in keys):
                by_motion = self.landscape(moments.rises).by_motion(self.acting(control))
                factors[:motions] = [np.reshape(own, self._grid.shape) if np.ndim(own) else own for own in by_motion]
            for (part, name), slope in zip(keys, program(self._variables(control)), strict=True):
                by_atoms[name] = by_atoms.get(name, 0.0) + factors[part] * np.nan_to_num(slope, posinf=0, neginf=0)
        for name in self._terms.coupled:
            derivative.add_through(self._terms.atoms[name], frozen, by_atoms.get(name, 0.0) * cells.per_free_volume)

    def landscape(self, rises: Array, variables: Mapping[str, Values] | None = None) -> Landscape:
        """It needs no communication."""
        outward = self._population.room.outward if self._terms.is_confined else np.zeros(0)
        return Landscape.of(self._terms, self._plain.moves, rises, {**self._values, **(variables or {})}, outward)

    def best(
        self,
        rises: Array,
        start: Array,
        is_fresh: bool,
        variables: Mapping[str, Values] | None = None,
        accuracy: float = _ACCURACY,
    ) -> Array:
        """The minimiser. Unless the `start` is one for other rises, cells that may have several minima are scanned."""
        controls, region, best = self._controls, self._controls.region, np.array(start, float)
        with self._population.team.locally():
            holding = np.flatnonzero(self._population.room.holding)
            landscape = self.landscape(rises, variables).among(holding)
            points = controls.flat(start)[:, holding]
            if len(holding):
                points = confined_minimum(landscape, region, points, accuracy).points
            if is_fresh and len(doubtful := np.flatnonzero(landscape.ridges() | (not controls.seems_convex))):
                scanned = _ON_RIDGES if controls.seems_convex and not self._steers_noise else _SCANNED
                rivals, found = landscape.among(doubtful), points[:, doubtful]
                found = lowest(barred(rivals, region, found), region, found, accuracy, scanned)
                points[:, doubtful] = confined(rivals, region, found)
            best.reshape(len(best), -1)[: len(points), holding] = points
        return best
