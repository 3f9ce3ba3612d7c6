"""The search for a flow that is its own best response.

L-BFGS on the game's merit is as robust as a planner's search where the game is near to having a potential. Where the
agents' gradient turns in circles, that merit is no guide, and Anderson's acceleration takes over. Where both are stuck,
fictitious play averages best responses in density and flux.
"""

from collections.abc import Callable
from contextlib import suppress

from mfpetsc.errors import BreakdownError
from mfpetsc.methods.conservative.search import Search, is_slow
from mfpetsc.optimize.lbfgs import Lbfgs
from mfpetsc.optimize.multisecant import Multisecant
from mfpetsc.schemes.conservative.reduced import ReducedCost
from mfpetsc.schemes.conservative.response import best_response, mix
from mfpetsc.schemes.conservative.schedule import Path
from mfpetsc.schemes.waves import smooth_control

_ROUND, _PATIENCE, _PLAYS = 6, 40, 8
_ELSEWHERE = 0.1
"""The `distance` from which two equilibria count as different."""


class Equilibrium(Search):
    _residuals: list[float]
    _switched = 0
    _has_played = False
    _anchor: tuple[Path, float] | None = None

    def _assess(self) -> float:
        """The gap covers the residual too, which is what agents could gain by a small deviation."""
        super()._assess()
        self.gap = max(self.gap, self.lbfgs.residual * self.enough / self.gainful)
        return self.gap

    def complaint(self) -> str:
        return (
            "the game does not settle: the best response to each flow keeps leading to another. Raise model.sigma or "
            "time.steps, shorten time.horizon, smooth any jump in the costs, or start elsewhere with control.initial"
        )

    def explore(self, is_fresh: bool) -> str:
        if is_fresh and not self.scheme.has_initial_control:
            self.begin()
        status = self.settle(1.0)[0]
        if status == "converged" and not self.scheme.system.is_convex:
            with suppress(BreakdownError):
                self._look_elsewhere()
        return status

    def _look_elsewhere(self) -> None:
        """Warn if a kicked control settles on another flow. These iterations are not the run's."""
        session, scheme, own = self.session, self.scheme, self.state
        iterations, last = session.progress.iterations, session.progress.iterations + _PATIENCE
        session.observer.note("  Trying a kicked control as another start.")
        kicked = scheme.within_bounds(own.control + smooth_control(scheme, 0))
        try:
            with ReducedCost(scheme, self.objective.precision) as objective:
                other = Equilibrium(session, objective, kicked, 1e-3, last, self.lbfgs.pairs)
                near = min(_ELSEWHERE, scheme.distance(other.state, own) / 3)
                if other.descend(is_hopeless=lambda: scheme.distance(other.state, own) < near) != "converged":
                    return
                again = Equilibrium(session, objective, own.control, 1e-3, last + _PATIENCE)
                if again.descend() == "converged" and scheme.distance(other.state, again.state) > _ELSEWHERE:
                    session.warn(
                        f"the game has more than one equilibrium. On {scheme.grid.mesh.label} this one costs "
                        f"{again.state.cost:.4g}, and another {other.state.cost:.4g}. control.initial chooses one"
                    )
        finally:
            session.progress.iterations = iterations

    def descend(self, reduction: float = 1.0, is_hopeless: Callable[[], bool] = lambda: False) -> str:
        self._residuals, self._switched, self._has_played, self._anchor = [], 0, False, None
        return super().descend(reduction, is_hopeless)

    def _advance(self, persist: bool) -> bool:
        self._residuals.append(self.lbfgs.residual)
        if is_slow(self._residuals, _PATIENCE):
            return self._play()
        if self._should_switch():
            self._switch()
        if self.lbfgs.advance(persist):
            return True
        self._switch()
        return self.lbfgs.advance(persist) or self._play()

    def _should_switch(self) -> bool:
        residuals = self._residuals[self._switched :]
        if isinstance(self.lbfgs, Multisecant):
            return is_slow(residuals, 2 * _ROUND)
        if len(residuals) % _ROUND != 1:
            return False
        anchor, self._anchor = self._anchor, (self.state, self.lbfgs.descent)
        if anchor is None or anchor[0].schedule is not self.state.schedule or not is_slow(residuals, _ROUND, 0.1):
            return False
        # Had the merit a potential, the straight way would gain as much as the steps did.
        return self.objective.rise(anchor[0], self.state) > 0.5 * (self.lbfgs.descent - anchor[1])

    def _switch(self) -> None:
        kind = Lbfgs if isinstance(self.lbfgs, Multisecant) else Multisecant
        self.lbfgs = kind(self.objective, self.state, self.session.budget.pairs, self.lbfgs.pairs)
        self._switched, self._anchor = len(self._residuals), None

    def _play(self) -> bool:
        """Once in a descent, and unless it is near its end. Says whether it has played."""
        if self._has_played or self.gap <= self.gainful:
            return False
        self._has_played, self._switched, self._anchor, self._residuals = True, 0, None, []
        self.lbfgs = Lbfgs(self.objective, self.state, self.session.budget.pairs)
        with suppress(BreakdownError):
            for count in range(2, _PLAYS + 2):
                if not self.is_spent:
                    self._assess()
                    control = best_response(self.scheme, self.state).control
                    mixed = mix(self.scheme, self.state, control, self.objective.forward(control), 1 / count, 1e-6)
                    self.move(self.objective.forward(mixed))
        return True
