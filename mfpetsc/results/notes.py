"""What a stored file says of itself, beside its arrays."""

import json
from dataclasses import asdict, dataclass, field

from mfpetsc.results.summary import Summary


@dataclass
class Progress:
    """How far a run has come. It is stored beside the control, so its fields are part of the format."""

    level: int = 0
    """Counted from the finest, which is 0."""
    iterations: int = 0
    sweeps: int = 0
    seconds: float = 0.0
    history: list[float] = field(default_factory=list)
    """J by iteration on the present level."""
    earlier: list[list[float]] = field(default_factory=list)
    """The same for the levels that are done, coarsest first."""
    numbers: dict[str, list[float]] = field(default_factory=dict)
    """By name and step, the prices. At rest, also the states and the shared controls."""
    readings: dict[str, list[float]] = field(default_factory=dict)
    """By the label of a grid, what an unfinished error bar has found there."""


@dataclass(frozen=True)
class Notes:
    """A result has a summary, and a checkpoint has none."""

    fingerprint: dict[str, str]
    progress: Progress
    summary: Summary | None = None

    def encode(self) -> bytes:
        return json.dumps({key: value for key, value in asdict(self).items() if value is not None}).encode()

    @classmethod
    def decode(cls, content: bytes) -> "Notes":
        stored = json.loads(content)
        summary = Summary.from_json(stored["summary"]) if "summary" in stored else None
        return cls(stored["fingerprint"], Progress(**stored["progress"]), summary)
