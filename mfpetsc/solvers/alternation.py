"""Two solvers that take turns, each for as long as it brings the residual down."""

from dataclasses import dataclass, replace

from mfpetsc.solvers.objective import Point
from mfpetsc.solvers.state import Solver, StallError, State, is_slow


@dataclass(frozen=True)
class Alternation:
    first: Solver
    second: Solver
    turn: int = 10
    """A solver hands over when so many of its steps have not halved the residual."""
    patience: int = 40
    """The same for both together, after which they have stalled."""

    def _active(self, state: State[Point]) -> Solver:
        return self.second if len(state.turns) % 2 else self.first

    def _hand_over(self, state: State[Point]) -> State[Point]:
        turns = (*state.turns, len(state.residuals) - 1)
        return self.assess(replace(state, plan=None, residuals=state.residuals[:-1], turns=turns))

    def assess(self, state: State[Point]) -> State[Point]:
        return self._active(state).assess(state)

    def step(self, state: State[Point], persist: bool = True) -> State[Point]:
        if is_slow(state.residuals, self.patience):
            raise StallError
        if is_slow(state.residuals[max(state.turns, default=0) :], self.turn):
            state = self._hand_over(state)
        try:
            return self._active(state).step(state, persist)
        except StallError:
            state = self._hand_over(state)
        return self._active(state).step(state, persist)
