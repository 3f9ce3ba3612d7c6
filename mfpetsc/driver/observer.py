"""What a run tells the outside, and what it asks of it. The base class is silent and never stops."""


class Observer:
    """Every rank of the team makes the same calls, except for `stop_reason`."""

    def note(self, message: str) -> None:
        """A fact about the run."""

    def warn(self, message: str) -> None:
        """A doubt about the answer."""

    def step(self, sweep: str, done: int, total: int) -> None:
        """A time step has ended."""

    def iteration(self, number: int, cost: float, gap: float | None) -> None:
        """The optimiser has a new control, about `gap` above the minimum on its grid."""

    def stop_reason(self) -> str | None:
        return None


class Relay(Observer):
    """For the runs within a study: passes on only the requests to stop."""

    def __init__(self, outer: Observer) -> None:
        self._outer = outer

    def stop_reason(self) -> str | None:
        return self._outer.stop_reason()
