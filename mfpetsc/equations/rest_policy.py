"""The two stationary equations one at a time, each with the other's answer held. Collective."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from mfpetsc.arrays import Array
from mfpetsc.equations.rest import Balance, Rest
from mfpetsc.equations.rest_jacobian import mass_block, value_block, value_scale
from mfpetsc.equations.rest_solver import MASSES, VALUES, RestSolver

_REFINEMENTS, _ROUNDING = 4, 1e-10
"""So many rounds of iterative refinement take the solver's leak out of a density, unless they change it less."""
_RELAXATIONS = 15
_CUT_OFF = 0.1
"""A cell is cut off if an agent there leaks with this probability before it reaches a pin or leaves."""


def value_change(rest: Rest, found: Balance) -> Array:
    """To the value function of the control."""
    with RestSolver(rest, found, value_block(rest, found), [VALUES]) as solve:
        return solve(rest.hjb(found))


def policy_iteration(rest: Rest, found: Balance) -> Iterator[tuple[Balance, float]]:
    """Howard's (1960), with the coupling held. Each balance comes with the relative change of ψ that led to it."""
    level = rest.chain.level
    while True:
        change = value_change(rest, found)
        guess = replace(found.guess, value=found.guess.value + change)
        found = rest.evaluate(guess, found.control, feedback=found.feedback)
        yield (
            found,
            np.sqrt(level.integrate(change**2) / level.integrate(1.0 * level.holding)) / value_scale(rest, found),
        )


def stationary_density(rest: Rest, found: Balance) -> Array:
    """That which the rates keep as it is."""
    level, volume = rest.chain.level, rest.chain.cells.volume
    with RestSolver(rest, found, mass_block(rest, found), [MASSES]) as solve:
        masses = sum(solve.modes, solve.pinned(found.inflow))
        density = rest.normalised(masses.clip(0) * level.per_volume)
        for _ in range(_REFINEMENTS):
            change = solve(rest.arrivals(found, density * volume)) * level.per_volume
            if not (size := level.integrate(np.abs(change)) / level.integrate(density + 1e-300)) < _CUT_OFF:
                break
            density = rest.normalised((density + change).clip(0))
            if size < _ROUNDING:
                break
    return density


def relaxed(rest: Rest, found: Balance) -> Balance:
    """After some implicit steps in time. Where mass grows, Newton's method alone may head for the empty state."""
    chain = rest.chain
    for _ in range(_RELAXATIONS):
        stencil, masses = mass_block(rest, found), found.guess.density * chain.cells.volume
        pace = max(2 * chain.team.max(float(-found.loss.min())), 1 / chain.horizon)
        for field in range(len(masses)):
            stencil.add(field, field, stencil.here, pace)
        with RestSolver(rest, found, stencil, [MASSES]) as solve:
            masses = masses + solve.pinned(rest.arrivals(found, masses))
        found = rest.evaluate(replace(found.guess, density=rest.normalised(masses.clip(0) * chain.level.per_volume)))
    return found


def cut_off(rest: Rest, found: Balance) -> Array:
    """The cells from which agents never reach their class's fullest one or, if the class is open, never leave."""
    undiscounted = value_block(rest, found, 0.0)
    with RestSolver(rest, found, undiscounted, [VALUES], pins_values=True) as solve:
        return solve.pinned(solve.leak) > _CUT_OFF
