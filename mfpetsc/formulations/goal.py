"""When a search may stop."""

from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True)
class Goal:
    tolerance: float
    """Of the gap, as a share of the effort ½γ∫∫|u|²ρ, which no constant in the cost changes."""
    last: int
    """The count of the whole run's iterations at which the search must stop."""
    is_stationary: bool
    """Whether each population's cost is stationary at the answer. If not, its error is like the root of the gap."""
    counts_residual: bool = False
    """Whether the residual must be within the tolerance too, whatever a preconditioner makes of it."""
    violation: float = np.inf
    """The most that a constraint may be missed by."""

    @property
    def share(self) -> float:
        """Of the tolerance that the gap may take. For a cost that is not stationary, its root is 5 tolerances."""
        return 1.0 if self.is_stationary else float(np.clip(25 * self.tolerance, 1e-4, 1))
