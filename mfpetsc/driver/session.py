"""A problem set up on a team of ranks."""

import time
from collections.abc import Callable, Mapping
from dataclasses import asdict, dataclass, replace
from typing import Any

from ..arrays import Array
from ..parallel.partition import arrange
from ..parallel.petsc import Owner
from ..parallel.team import Team
from ..problem.definition import Problem, fingerprint
from ..problem.geometry import Geometry, survey, walled_off
from ..results.checkpoint import Progress
from ..results.record import Record
from ..schemes.base import Scheme, Trajectory
from ..schemes.conservative import Conservative
from ..schemes.paper import Paper
from ..space.coefficients import sampling_error
from ..space.kernels.kernel import Kernel
from .budget import plan_memory
from .controls import as_series
from .observer import Observer

SCHEMES: dict[str, type[Scheme]] = {"conservative": Conservative, "paper": Paper}


@dataclass(frozen=True)
class Outcome:
    """How a run ended, with its control's sweep on the problem's own grid."""

    trajectory: Trajectory
    status: str
    cost_error: float | None = None
    hint: str | None = None


class Session(Owner):
    """Building it validates what needs a grid, and makes `finest`, the scheme on the problem's own. Collective."""

    def __init__(self, problem: Problem, team: Team, observer: Observer, optimising: bool = True) -> None:
        super().__init__()
        self.problem, self.specification = problem, problem._specification
        self.team, self.observer = team, observer
        self.progress, self.warnings = Progress(), list[str]()
        self.fingerprint = fingerprint(problem)
        self.save: Callable[[Callable[[], Record], bool], None] = lambda make, urgent: None
        """Is offered a way to make a checkpoint after every iteration, and told when it is urgent."""
        self._started = time.monotonic()
        self.budget = plan_memory(self.specification, team, optimising)
        layout = arrange(self.specification.mesh.points, team.size)
        assert layout is not None
        self.layout = layout
        self.geometry, self.scope = survey(self.specification)
        self._kernel = Kernel(self.specification.interaction, self.scope)
        self.finest = self.own(self.build(self.geometry, self.specification.times))
        if sampling_error(self.scope, self.finest.grid, self.finest.cells) > 0.03:
            self.warn("the grid does not resolve model.initial, so even its mass is off. Raise domain.points")
        if (trapped := walled_off(self.geometry)) is not None:
            share = self.finest.integrate(self.finest.initial * trapped[self.finest.grid.box]) / self.finest.mass
            if share > 1e-9:
                self.warn(f"{100 * share:.3g}% of the mass is walled off from every exit. Check domain.obstacle")

    def build(self, geometry: Geometry, times: Array) -> Any:
        """The problem's scheme on one level. The caller destroys it."""
        scheme = SCHEMES[self.specification.solver.method](self._kernel, geometry, times, self.team, self.layout)
        scheme.on_step = self._step
        return scheme

    def _step(self, sweep: str, done: int, total: int) -> None:
        self.progress.sweeps += sweep == "forward" and done == 1
        self.observer.step(sweep, done, total)

    def warn(self, message: str) -> None:
        self.warnings.append(message)
        self.observer.warn(message)

    @property
    def seconds(self) -> float:
        return self.progress.seconds + time.monotonic() - self._started

    def progress_notes(self) -> dict[str, Any]:
        return asdict(replace(self.progress, seconds=self.seconds))

    def offer_checkpoint(self, scheme: Scheme, arrays: Mapping[str, Array], urgent: bool = False) -> None:
        def make() -> Record:
            series = {name: as_series(scheme, values) for name, values in arrays.items()}
            notes = {"fingerprint": self.fingerprint, "progress": self.progress_notes()}
            return Record(scheme.grid.mesh, scheme.times, scheme.grid.box, series, notes)

        with self.team.watching(None):
            self.save(make, urgent)
