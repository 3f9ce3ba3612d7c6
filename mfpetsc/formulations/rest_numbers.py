"""The unknowns of a stationary problem that have no position, by Broyden's method round its equilibrium. Collective.

a price p          what it clears is zero
a state z          its rate f is zero
its multiplier y   ∂H/∂z + y·∂f/∂z = r y, for a planner
a shared control   ∂H/∂w + y·∂f/∂w is zero, or presses it against a bound
"""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from mfpetsc.arrays import Array
from mfpetsc.equations.chain import Chain
from mfpetsc.equations.rest import Balance, multiplier_of
from mfpetsc.errors import BreakdownError, InputError
from mfpetsc.formulations.equilibrium import Equilibrium
from mfpetsc.model.balances import imbalances
from mfpetsc.model.control_terms import PER_MASS
from mfpetsc.model.general_hamiltonian import GeneralHamiltonian
from mfpetsc.problem.definition.schema import POSITION
from mfpetsc.solvers.bracketing import ScalarRoot
from mfpetsc.solvers.broyden import Broyden, Secants, size
from mfpetsc.solvers.state import StallError

_NUDGE, _MOST_JACOBIANS = 1e-3, 8
IF_STALLED = 100
"""So many tolerances are accepted if no step gains."""
_SIGN_STEPS, _STRIDES, _NEAR = 30, (0.4, 1.5), 0.02
"""Shared controls first descend by the signs of their slopes, as in Riedmiller and Braun's Rprop (1993), since a
root of the slope may be a maximum. These are the most steps, their factors, and the share of a scale at which they end.
"""


def first_numbers(chain: Chain, control: Array, is_optimising: bool) -> dict[str, float]:
    """Their initial values. The shared controls are those of a control."""
    problem = chain.problem
    numbers = dict(zip((price.name for price in problem.prices), chain.given_prices[0].tolist(), strict=True))
    numbers |= {state.name: state.initial for state in problem.states}
    numbers |= {multiplier_of(state.name): 0.0 for state in problem.states if is_optimising and not problem.game}
    return numbers | {name: chain.team.max(float(control[place].flat[0])) for name, place in _shared(chain).items()}


def _shared(chain: Chain) -> dict[str, tuple[int, int]]:
    """By name, the population and the index of each shared control."""
    pairs = ((p, enumerate(own.controls)) for p, own in enumerate(chain.problem.populations))
    return {own.name: (p, k) for p, controls in pairs for k, own in controls if own.depends_on != POSITION}


@dataclass(frozen=True, eq=False)
class Trial:
    balance: Balance
    unknowns: Array
    residual: Array


class Numbers:
    """The `matrix` and the `sizes` of the equations carry over from one grid to the next.

    A simulation holds its prices and controls, and finds only the states.
    """

    def __init__(self, tolerance: float, watch: Callable[[Balance, float], None]) -> None:
        self._tolerance, self._watch = tolerance, watch
        self._matrix: Array | None = None
        self._sizes: Array | None = None
        self._differenced = np.zeros(0)
        self.error = 0.0
        """What the last residual may add to the costs."""

    def solve(self, equilibrium: Equilibrium, found: Balance) -> Balance:
        """From the equilibrium at a guess of them. If there are none, that is the answer."""
        self._equilibrium, self._chain = equilibrium, equilibrium.rest.chain
        problem, is_optimising = self._chain.problem, equilibrium.rest.fixed is None
        self._balanced = [*(price.name for price in problem.prices if is_optimising), *self._chain.system.states.names]
        self._terms = problem.balances[len(problem.balances) - len(self._balanced) :]
        self._states = self._chain.system.states.names if is_optimising and not problem.game else []
        self._shared = _shared(self._chain) if is_optimising else {}
        self._names = [*self._balanced, *map(multiplier_of, self._states), *self._shared]
        if not self._names:
            return found
        is_fresh, self.error = self._matrix is None, 0.0
        point = self._trial(found)
        if is_fresh and self._shared and not self._states:
            point = self._descended(point)
        point = self._alone(point) if len(self._names) == len(self._balanced) == 1 else self._by_broyden(point)
        if size(point) > IF_STALLED * self._tolerance:
            raise BreakdownError(self._complaint(point))
        return point.balance

    def _by_broyden(self, point: Trial) -> Trial:
        state = Secants(point, self._matrix)
        with suppress(StallError):
            while size(state.point) > self._tolerance:
                before, state = state.point, Broyden().step(self, state)
                self._note_error(before, state.point)
        self._matrix = state.matrix
        return state.point

    def _descended(self, point: Trial) -> Trial:
        first = len(self._names) - len(self._shared)
        strides, signs = self._scales(point.unknowns)[first:] / 4, np.zeros(len(self._shared))
        for _ in range(_SIGN_STEPS):
            before, signs = signs, np.sign(point.residual[first:])
            strides *= np.where(before * signs > 0, _STRIDES[1], np.where(before * signs < 0, _STRIDES[0], 1))
            if (strides * np.abs(signs) <= _NEAR * self._scales(point.unknowns)[first:]).all():
                break
            try:
                point = self.evaluate(point.unknowns - np.append(np.zeros(first), strides * signs), point)
            except BreakdownError:
                strides, signs = strides * _STRIDES[0], 0 * signs
        return point

    def _alone(self, start: Trial) -> Trial:
        """For a single price or state. If no sign changes, or the sign jumps, that is bad input."""
        name, term, matrix = self._names[0], self._terms[0], self._matrix
        matrix = self.jacobian(start, 0) if matrix is None else matrix
        search = ScalarRoot(self, float(self._scales(start.unknowns)[0]), self._tolerance)
        found = search(start, 0.0 if matrix is None else matrix.item())
        subject = f"no price {name} clears the market" if self._chain.problem.prices else f"{name} is never at rest"
        if not found:
            places, nearest = [own.unknowns[0] for own in search.tried], min(search.tried, key=size)
            raise InputError(
                f"{term.label}: {subject}. From {name} = {min(places):.3g} to {max(places):.3g} this comes no nearer "
                f"to zero than {self._equations(nearest.balance)[0][0]:.3g}. See whether the agents can supply that"
            )
        if size(found) > IF_STALLED * self._tolerance:
            raise InputError(f"{term.label}: {subject}: this jumps over zero at {name} = {found.unknowns[0]:.6g}")
        self._matrix = np.array([[slope]]) if (slope := search.slope(found)) else matrix
        if size(start) > size(found):
            self._note_error(start, found)
        return found

    def _note_error(self, before: Trial, point: Trial) -> None:
        costs = self._equilibrium.rest.costs
        change = np.abs(costs(point.balance) - costs(before.balance)).sum()
        self.error = float(change * size(point) / max(size(before) - size(point), size(before) / 4))

    def _complaint(self, point: Trial) -> str:
        worst = int(np.abs(point.residual).argmax())
        name, value = self._names[worst], self._equations(point.balance)[0][worst]
        if worst >= len(self._balanced):
            return f"no stationary value of {name} was found. Start nearer to it, with its key initial"
        is_price = any(price.name == name for price in self._chain.problem.prices)
        subject = f"no price {name} was found that clears the market" if is_price else f"{name} does not come to rest"
        return f"{subject}: {self._terms[worst].label} is still {value:.3g}. Start nearer, with its key initial"

    def _scales(self, unknowns: Array) -> Array:
        """Of a great change."""
        scales = np.where(unknowns != 0, np.abs(unknowns), 1.0)
        for index, place in enumerate(self._shared.values(), len(unknowns) - len(self._shared)):
            scales[index] = max(abs(unknowns[index]), self._chain.scales[place])
        return scales

    def _equations(self, found: Balance) -> tuple[Array, Array]:
        """Their values, and their gross sizes."""
        chain, numbers = self._chain, found.guess.numbers
        values, sizes = imbalances(self._terms, 0.0, found.pieces[0].coupling)
        slopes = [found.pulled.numbers.get(name, 0.0) for name in (*self._states, *self._shared)]
        for index, name in enumerate(self._states):
            slopes[index] -= chain.problem.discount * numbers[multiplier_of(name)]
        for index, (p, k) in enumerate(self._shared.values(), len(self._states)):
            hamiltonian, controls = found.hamiltonians[p], chain.models[p].controls
            assert controls and isinstance(hamiltonian, GeneralHamiltonian)
            points = controls.region.inner(hamiltonian.acting(found.control[p]))
            in_cells = hamiltonian.landscape(found.rises[p], found.variables[p]).slopes(points)[0][k]
            slopes[index] += chain.level.integrate(in_cells.reshape(chain.grid.shape) * self._carrying(found, p))
        stake = chain.level.integrate(np.abs(found.paid + found.charge) * found.guess.density) or 1.0
        scales = [abs(numbers[name]) or 1.0 for name in self._states] + [
            chain.scales[at] for at in self._shared.values()
        ]
        return np.append(values, slopes), np.append(np.where(sizes > 0, sizes, 1.0), stake / np.array(scales))

    def _carrying(self, found: Balance, p: int) -> Array:
        """The density among which H shares its costs."""
        return 1 / found.variables[p][PER_MASS] * self._chain.level.holding[p]

    def _trial(self, found: Balance, unknowns: Array | None = None) -> Trial:
        """An unknown beyond its bound adds the excess to its residual, which is Robinson's normal map (1992)."""
        values, sizes = self._equations(found)
        self._sizes = sizes if self._sizes is None else self._sizes
        taken = np.array([found.guess.numbers[name] for name in self._names])
        unknowns = taken if unknowns is None else unknowns
        trial = Trial(found, unknowns, np.arcsinh(values / self._sizes) + (unknowns - taken) / self._scales(taken))
        self._watch(found, size(trial))
        return trial

    def evaluate(self, unknowns: Array, near: Trial) -> Trial:
        numbers = dict(near.balance.guess.numbers) | dict(zip(self._names, unknowns.tolist(), strict=True))
        for p, controls in enumerate(model.controls for model in self._chain.models):
            own = {name: k for name, (owner, k) in self._shared.items() if owner == p}
            if controls and own:
                points = np.zeros((len(controls.terms.names), 1))
                points[list(own.values()), 0] = [numbers[name] for name in own]
                numbers |= dict(zip(own, controls.region.project(points)[list(own.values()), 0].tolist(), strict=True))
        start = self._equilibrium.rest.evaluate(replace(near.balance.guess, numbers=numbers), near.balance.control)
        return self._trial(self._equilibrium.solve(start), unknowns)

    def jacobian(self, point: Trial, earlier: int) -> Array | None:
        if earlier >= _MOST_JACOBIANS or (earlier and np.array_equal(point.unknowns, self._differenced)):
            return None
        self._differenced, columns = point.unknowns, []
        for nudge in np.diag(_NUDGE * self._scales(point.unknowns)):
            try:
                columns.append((self.evaluate(point.unknowns + nudge, point).residual - point.residual) / nudge.sum())
            except BreakdownError:
                return None
        return np.transpose(columns)
