"""The figures of a run, as summary.json and the HDF5 files hold them."""

from dataclasses import dataclass, fields
from typing import Any

from mfpetsc.problem.definition.entries import Tables

FORMAT = 2
"""Of every stored file. A change of layout raises it, and brings a reader for the earlier ones."""


@dataclass(frozen=True, kw_only=True)
class PopulationSummary:
    """One population's share of the figures of the same names."""

    cost: float
    cost_uncontrolled: float | None
    mass_initial: float
    mass_final: float
    mass_exited: list[float]
    density_min: float
    density_max: float
    final_distance: float | None
    controls: dict[str, str] | None = None
    mass_born: float = 0.0
    mass_entered: float = 0.0
    mass_died: float = 0.0
    mass_switched: float = 0.0


@dataclass(frozen=True, kw_only=True)
class Summary:
    """docs/results.md gives the meanings. A field that a release did not store yet must have a default."""

    format: int = FORMAT
    name: str
    method: str
    tolerance: float
    status: str
    optimality: str | None = None
    exploitability: float | None = None
    final_distance: float | None = None
    hint: str | None
    warnings: list[str]
    cost: float
    cost_uncontrolled: float | None
    cost_history: list[float]
    level_histories: list[list[float]]
    cost_error: float | None
    cost_error_space: float | None = None
    cost_error_time: float | None = None
    points: list[int] | None = None
    steps: int | None = None
    iterations: int
    sweeps: int
    mass_initial: float
    mass_final: float
    mass_exited: list[float]
    mass_born: float = 0.0
    mass_entered: float = 0.0
    mass_died: float = 0.0
    density_min: float
    density_max: float
    populations: dict[str, PopulationSummary] | None = None
    controls: dict[str, str] | None = None
    constants: dict[str, float] | None = None
    prices: dict[str, float] | None = None
    constants_error: dict[str, float] | None = None
    prices_error: dict[str, float] | None = None
    outputs: dict[str, dict[str, float | None]] | None = None
    density_error: float | None = None
    control_error: float | None = None
    time_exited: dict[str, float | None] | None = None
    flow_max: list[float] | None = None
    flow_max_error: list[float] | None = None
    exit_lengths: list[float] | None = None
    exit_names: list[str] | None = None
    stationary: bool = False
    made_progress: bool = True
    ranks: int
    ranks_used: int
    seconds: float
    peak_memory_mb: float
    versions: dict[str, str]

    @classmethod
    def from_json(cls, stored: Tables) -> "Summary":
        known = _known(cls, stored)
        if populations := known.get("populations"):
            known["populations"] = {
                name: PopulationSummary(**_known(PopulationSummary, populations[name])) for name in populations
            }
        return cls(**known)

    @property
    def groups(self) -> list[str]:
        """The populations whose fields are stored apart."""
        return list(self.populations) if self.populations and len(self.populations) > 1 else []

    def controls_of(self, group: str) -> dict[str, str] | None:
        """What each named control of one of the `groups` depends on. None for u."""
        return self.populations[group].controls if group and self.populations else self.controls

    def figure(self, name: str) -> tuple[float | None, float | None]:
        """The value and the error bar of a dotted key. A field has only the latter."""
        group, *keys = name.split(".")
        values, errors = getattr(self, group, None), getattr(self, f"{group}_error", None)
        if not keys:
            return values, errors
        if isinstance(values, list):
            return values[int(keys[0])], errors and errors[int(keys[0])]
        values = (values or {}).get(keys[0], {}) if len(keys) > 1 else values or {}
        return values.get(keys[-1]), errors.get(keys[-1]) if errors else values.get(f"{keys[-1]}_error")

    @property
    def is_open(self) -> bool:
        """Whether any mass was born, entered, died or switched."""
        has_switched = any(own.mass_switched for own in (self.populations or {}).values())
        return bool(self.mass_born or self.mass_entered or self.mass_died or has_switched)

    @property
    def is_finished(self) -> bool:
        return self.status in ("converged", "simulated")


def _known(kind: Any, stored: Tables) -> dict[str, Any]:
    return {key.name: stored[key.name] for key in fields(kind) if key.name in stored}
