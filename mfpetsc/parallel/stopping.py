"""Turn signals and a time limit into a request to stop."""

import signal
import time
from types import FrameType


class StopRequest:
    """Call it to get the reason to stop, or None. Making one installs the signal handlers."""

    def __init__(self, time_limit: float | None = None) -> None:
        self.deadline = None if time_limit is None else time.monotonic() + time_limit
        self._signal: str | None = None
        for number in (signal.SIGTERM, signal.SIGINT, signal.SIGUSR1):
            signal.signal(number, self._receive)

    def _receive(self, number: int, _: FrameType | None) -> None:
        self._signal = signal.Signals(number).name
        if number == signal.SIGINT:  # A second Ctrl-C ends the process at once.
            signal.signal(number, signal.SIG_DFL)

    def __call__(self) -> str | None:
        if self._signal:
            return f"stopped by {self._signal}"
        if self.deadline is not None and time.monotonic() > self.deadline:
            return "stopped at the time limit"
        return None
