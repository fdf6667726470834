"""Everything that defines a fit before it starts."""

from dataclasses import dataclass, replace
from typing import Any, Self

from ....training.data.observations import Observations
from ..likelihoods.base import Likelihood
from ..model import Model
from ..scales import Scales

SETTLED = 0.05


@dataclass(frozen=True)
class Settings:
    """The choices that shaped a fit. See `fit` for their meaning."""

    optimizer: str = "gauss-newton"
    starts: int | None = None
    max_iterations: int = 200
    seed: int = 0
    penalty: str | None = None
    strength: float = 0.0
    strength_chosen: bool = False
    strength_rule: str | None = None  # It is "discrepancy" where that chooses, and not cross-validation.


@dataclass(frozen=True)
class Problem:
    """Fit a copy of `template`, from its present values or from `start`, to `data`.

    `settled` is the number of standard errors by which a last round of weighing may still move the estimate.
    """

    template: Model
    data: Observations
    likelihood: Likelihood
    settings: Settings
    settled: float = SETTLED
    start: list[float] | None = None

    @property
    def scales(self) -> Scales:
        return self.likelihood.scales(self.template, self.data)

    def refit(self, starts: int, max_iterations: int | None = None, **changes: Any) -> Self:
        """The problem for a fold, a rival or a bootstrap draw: by Gauss–Newton, from at most this many starts."""
        old = changes.pop("settings", self.settings)
        limit = old.max_iterations if old.optimizer == "gauss-newton" else Settings.max_iterations
        starts = min(starts, old.starts or starts)
        new = replace(old, optimizer="gauss-newton", starts=starts, max_iterations=max_iterations or limit)
        return replace(self, settings=new, **changes)
