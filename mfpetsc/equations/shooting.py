"""Multiple shooting: every step is taken from a guess of its own, forwards for ρ and backwards for ψ. Collective.

What the steps miss is the residual of the whole system in space and time. It vanishes where the control is stationary,
and the guesses are those of its own sweeps.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from mfpetsc.arrays import Array, spread
from mfpetsc.equations.adjoint import adjoint_sweep
from mfpetsc.equations.chain import Chain
from mfpetsc.equations.flow import Flow, Guess
from mfpetsc.equations.fokker_planck import Precision, sweep
from mfpetsc.equations.gradient import control_gradient
from mfpetsc.equations.schedule import Schedule
from mfpetsc.solvers.objective import Gradient
from mfpetsc.space.transfer import transfer_points


class Restarts:
    """The `guesses` of a field at the end of each step, and by how much a sweep `missed` them.

    Without any, it takes them from the sweep.
    """

    def __init__(self, shape: tuple[int, ...], guesses: Array | None = None) -> None:
        self.guesses = np.empty(shape) if guesses is None else guesses
        self.missed = np.zeros(shape)
        self._is_given = guesses is not None

    def __call__(self, k: int, arrived: Array) -> Array:
        """What the sweep goes on from."""
        if not self._is_given:
            self.guesses[k] = arrived
        np.subtract(arrived, self.guesses[k], out=self.missed[k])
        return self.guesses[k].copy()


@dataclass(frozen=True, eq=False)
class Shot:
    """`value` is the derivative of J in the masses with which a step ends."""

    flow: Flow
    gradient: Gradient
    density: Restarts
    value: Restarts


def carried_guess(guess: Guess, source: Chain, target: Chain) -> Guess:
    """To another grid."""
    density = _carried(guess.density, source.level.initial, source, target).clip(0)
    return Guess(density, None if guess.value is None else _carried(guess.value, guess.value[0], source, target))


def _carried(field: Array, first: Array, source: Chain, target: Chain) -> Array:
    """From the ends of the steps, given the field at their start."""
    places = np.interp(target.times[1:], source.times, np.arange(len(source.times)))
    before = np.minimum(places.astype(int), len(source.steps) - 1)
    shares, nodes = spread(places - before, field.ndim - 1), np.concatenate([first[None], field])
    between = (1 - shares) * nodes[before] + shares * nodes[before + 1]
    return transfer_points(between, source.grid, source.level.holding, target.grid) * target.level.holding


def shoot(
    chain: Chain,
    schedule: Schedule,
    precision: Precision,
    final_value: Callable[[Flow], Array],
    control: Array,
    density: Array | None = None,
    value: Array | None = None,
) -> Shot:
    shape = (len(chain.steps), *chain.level.initial.shape)
    densities, values = Restarts(shape, density), Restarts(shape, value)
    flow = sweep(chain, control, schedule, precision, densities)
    backward = partial(adjoint_sweep, chain, restart=values)
    return Shot(flow, control_gradient(chain, flow, final_value(flow), precision.backward, backward), densities, values)
