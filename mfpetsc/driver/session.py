"""A problem set up on a team of ranks."""

import time
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Generic, TypeVar

from mfpetsc.arrays import Array
from mfpetsc.driver.bars import ErrorBar
from mfpetsc.driver.budget import has_room, plan_memory
from mfpetsc.driver.controls import as_series
from mfpetsc.driver.examination import examine, readings
from mfpetsc.driver.observer import Observer
from mfpetsc.equations.scheme import Scheme, StepWatcher, Trajectory
from mfpetsc.geometry.survey import Geometry, survey
from mfpetsc.parallel.partition import arrange
from mfpetsc.parallel.petsc import Owner
from mfpetsc.parallel.team import Team
from mfpetsc.problem.definition.rules import Rules
from mfpetsc.problem.definition.schema import Specification
from mfpetsc.problem.definition.source import Definition
from mfpetsc.results.archive import Archive
from mfpetsc.results.notes import Notes, Progress
from mfpetsc.results.record import Record, Series
from mfpetsc.space.level import Setting, make_setting

_Scheme = TypeVar("_Scheme", bound=Scheme, covariant=True)
SchemeMaker = Callable[[Setting, Geometry, Array, StepWatcher], _Scheme]
Saver = Callable[[Callable[[], Record], bool], None]
"""Is offered a way to make a checkpoint after every iteration, and told when it is urgent."""


@dataclass(frozen=True)
class Outcome:
    """How a run ended, with its control's sweep on the problem's own grid. `idle` is that of u = 0, if it is known."""

    trajectory: Trajectory
    status: str
    error: ErrorBar | None = None
    hint: str | None = None
    optimality: str | None = None
    exploitability: float | None = None
    idle: Trajectory | None = None
    made_progress: bool = True


class Session(Owner, Generic[_Scheme]):
    """Building it validates what needs a grid, and makes `finest`, the scheme on the problem's own. Collective.

    A simulation may keep its fields in the `folder` of its result. One that is `replaying` a stored control has its
    prices, and the scheme of a search.
    """

    def __init__(
        self,
        problem: Definition[Rules],
        make_scheme: SchemeMaker[_Scheme],
        team: Team,
        observer: Observer,
        *,
        optimising: bool = True,
        replaying: Archive | None = None,
        save: Saver | None = None,
        progress: Progress | None = None,
        is_first: bool = True,
        folder: Path | None = None,
    ) -> None:
        super().__init__()
        self.problem, self.specification = problem, problem.specification
        self.team, self.observer = team, observer
        self.is_optimising = optimising
        if optimising:
            self.specification.ensure_costed()
        self.progress, self.warnings = progress or Progress(), list[str]()
        self._make_scheme, self._save, self._started = make_scheme, save, time.monotonic()
        self._folder, self._replaying = folder, replaying
        scratch = folder if folder and problem.method.spools and has_room(self.specification, folder, team) else None
        self.budget = plan_memory(self.specification, team, optimising, spooling=scratch is not None)
        layout = arrange(self.specification.mesh.points, team.size)
        assert layout is not None
        self.geometry = survey(self.specification, team.share)
        setting = make_setting(
            self.specification,
            self.geometry,
            team,
            layout,
            self.budget.slices,
            averaged=problem.method.averages,
            simulating=not optimising,
        )
        self.setting = replace(
            setting,
            has_entropy_fix=optimising or bool(replaying),
            scratch=scratch,
            spare=self.budget.spare,
            prices=replaying.numbers if replaying else None,
        )
        for reading in readings(self.setting.scope) if is_first else ():
            observer.note(reading)
        self.finest = self.own(self.build(self.geometry, self.specification.times))
        self.shown_on: Scheme = self.finest
        """The scheme on whose grid a result is stored."""
        for doubt in examine(self.finest.level, optimising):
            self.warn(doubt)

    def build(self, geometry: Geometry, times: Array, lean: float = 0.0, least_noise: float = 0.0) -> _Scheme:
        """The problem's scheme on one level. The caller destroys it."""
        return self._make_scheme(replace(self.setting, lean=lean, least_noise=least_noise), geometry, times, self._step)

    def uncontrolled(self) -> Trajectory:
        """The sweep of u = 0 on the problem's own grid, as `simulate` gives it."""
        finest = self.finest
        if not finest.adds_noise:
            return finest.forward(finest.no_control)
        setting = replace(self.setting, has_entropy_fix=False)
        with self._make_scheme(setting, self.geometry, finest.times, self._step) as plain:
            return plain.forward(finest.no_control)

    def _step(self, sweep: str, done: int, total: int) -> None:
        self.progress.sweeps += sweep == "forward" and done == 1
        self.observer.step(sweep, done, total)

    @contextmanager
    def aside(self) -> Iterator[None]:
        """For a search whose iterations are not the run's."""
        iterations = self.progress.iterations
        try:
            yield
        finally:
            self.progress.iterations = iterations

    def warn(self, message: str) -> None:
        if message not in self.warnings:
            self.warnings.append(message)
            self.observer.warn(message)

    def on(self, specification: Specification, progress: Progress) -> "Session[_Scheme]":
        """The same problem on another grid. The caller destroys it."""
        problem, optimising = replace(self.problem, specification=specification), self.is_optimising
        return Session(
            problem,
            self._make_scheme,
            self.team,
            self.observer,
            optimising=optimising,
            replaying=self._replaying,
            save=self._save,
            progress=progress,
            is_first=False,
            folder=self._folder,
        )

    def keep_prices(self, prices: Array | None) -> None:
        """For the next checkpoint or result. They go by step."""
        for price, values in zip(self.specification.prices, () if prices is None else prices.T, strict=False):
            self.progress.numbers = self.progress.numbers | {price.name: values.tolist()}

    def notes(self) -> Notes:
        seconds = self.progress.seconds + time.monotonic() - self._started
        return Notes(self.problem.fingerprint, replace(self.progress, seconds=seconds))

    def offer_checkpoint(
        self,
        scheme: Scheme,
        arrays: Mapping[str, Array],
        urgent: bool = False,
        fields: Mapping[str, Array] | None = None,
    ) -> None:
        """`arrays` are in the layout of a control, and `fields` go by population."""

        def make() -> Record:
            series = {name: Series(len(values), values.__getitem__) for name, values in (fields or {}).items()}
            for name, values in arrays.items():
                series |= as_series(scheme, name, values)
            return Record(scheme.grid.mesh, scheme.shown_times, scheme.grid.box, series, self.notes())

        if self._save:
            with self.team.watching(None):
                self._save(make, urgent)
