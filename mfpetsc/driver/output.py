"""Where and how a command writes."""

from dataclasses import dataclass
from pathlib import Path


@dataclass(frozen=True)
class Output:
    """`ranks` counts the idle ones too."""

    folder: Path
    ranks: int
    force: bool = False
    plots: bool = True
    checkpoint_interval: float = 300.0
