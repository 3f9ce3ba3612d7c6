"""The state from which a run goes on."""

from dataclasses import dataclass, field

from ..errors import InputError, shorten
from .archive import Archive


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


def ensure_same_problem(archive: Archive, fingerprint: dict[str, str]) -> None:
    stored = archive.notes["fingerprint"]
    if differing := [key for key in sorted({*stored, *fingerprint}) if stored.get(key) != fingerprint.get(key)]:
        then, now = (shorten(keys.get(differing[0], "not given"), 40) for keys in (stored, fingerprint))
        raise InputError(
            f"{archive.path} belongs to a different problem: {differing[0]} is {then} there and {now} here. "
            "Give the same problem and --set options, choose another --out, or start again with --force"
        )
