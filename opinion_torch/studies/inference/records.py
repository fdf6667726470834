"""What is known of a fit, as plain records: how sure it is, whether it beats doing nothing, and whether it fits."""

from dataclasses import InitVar, dataclass, field, replace
from typing import Any

import torch
from torch import Tensor

from ..._support.devices import on_host
from ...dynamics.solver import ForwardSolver
from ...dynamics.terms import Term
from ...kernels.base import Kernel
from ...training.data.densities import wave_sizes
from ...training.data.observations import Observations
from ..numerics.one_person import Revision
from .clock import Clock
from .densities import pairs_by_distance
from .likelihoods import Likelihood, choose_likelihood
from .model import Model, report_edges
from .observed.measures import Observed, measure
from .response import Response
from .scales import Scales
from .search.problem import Problem, Settings


class FitWarning(UserWarning):
    """A fit did not converge, or the data does not determine it. The text is also in `result.warnings`."""


@dataclass(frozen=True, kw_only=True)
class Intervals:
    """Intervals for the kernel's average over each bin of distance.

    Attributes:
        method: "profile", or "bootstrap of" what was resampled.
        edges, values, lower, upper: the bins, the estimates and their limits. An open limit is infinite.
        determined: whether the data pins the bin down.
        parameters: `value`, `lower` and `upper` for each single-number parameter of the kernel and the terms.
        scatter: the variance of the residuals over that of sampling noise. None where sizes are unknown.
        p_value: the chance of this much improvement over θ = 0 from noise alone.
        level: the share of such intervals that hold the true value.
        response_noise, compromise, pull: `value`, `lower` and `upper` for the SD of the error in an answer, for μ,
            and for the pull: 2μ times the mean of θ over the first wave's pairs, weighted by their squared distance.
            Moving more than halfway overshoots, so there 1 − μ takes μ's place.
        p_flat: the chance of the bins differing this much if θ is the same at every distance.
    """

    method: str
    edges: list[float]
    values: list[float]
    lower: list[float]
    upper: list[float]
    determined: list[bool]
    parameters: dict[str, dict[str, float]]
    scatter: float | None
    p_value: float
    level: float = 0.95
    response_noise: dict[str, float] | None = None
    compromise: dict[str, float] | None = None
    pull: dict[str, float] | None = None
    p_flat: float | None = None


@dataclass(frozen=True, kw_only=True)
class Validation:
    """The held-out mean squared error of cumulative shares, or of moves where opinions were shown, beside baselines.

    Attributes:
        scheme: "later waves", "populations left out", "people left out", or "none" if there is too little data.
        error, ratio_to_no_change, ratio_to_past_average: None where there is nothing to divide by.
        shares: how many shares or moves were held out.
        converged: whether every refit converged.
        log_loss: where people are followed, the held-out nats an answer of `model`, `no_interaction` and `averaging`.
        ratio_to_one_weight: where opinions were shown, the error over that of one weight for all distances.
    """

    scheme: str
    error: float | None
    ratio_to_no_change: float | None
    ratio_to_past_average: float | None
    shares: int
    converged: bool
    log_loss: dict[str, float] | None = None
    ratio_to_one_weight: float | None = None
    # These are the folds and the errors on them, which a later check of the model goes on from.
    _details: InitVar[Any] = None

    def __post_init__(self, _details: Any) -> None:
        object.__setattr__(self, "_details", _details)


@dataclass(frozen=True, kw_only=True)
class ModelCheck:
    """Whether the model describes the data.

    Attributes:
        verdict: the conclusion, in plain words.
        findings: what it rests on, one sentence each.
        interaction: whether there is evidence that θ is not zero.
        fits: False if opinion spreads, or the model predicts clearly worse than "no change".
        mean_drifts, variance_grows: changes in the mean and the spread that the model does not make.
        suggested_term: the term that would lower the held-out error most, if any helps.
        alternatives: the held-out error over that of "no change", for each other model that was tried.
        shape: how influence depends on distance: "flat", "varies", "ends" or "unclear".
    """

    verdict: str
    findings: list[str]
    interaction: bool
    fits: bool
    mean_drifts: bool
    variance_grows: bool
    suggested_term: str | None
    alternatives: dict[str, float]
    shape: str = "unclear"


@dataclass(eq=False, kw_only=True)
class Fitted:
    """The parts of a `FitResult`, for the code that its methods call."""

    solver: ForwardSolver = field(repr=False)
    data: Observations = field(repr=False)
    initial: Tensor = field(repr=False)
    loss: float
    converged: bool
    reason: str
    losses: list[float] = field(repr=False)
    warnings: list[str]
    settings: Settings = field(repr=False)
    intervals: Intervals | None = field(default=None, repr=False)
    validation: Validation | None = field(default=None, repr=False)
    check: ModelCheck | None = field(default=None, repr=False)
    observed: Observed = field(default=None, repr=False)  # type: ignore[assignment]
    provenance: dict[str, str] = field(default_factory=dict, repr=False)
    likelihood: Likelihood = field(default=None, repr=False)  # type: ignore[assignment]
    _response: Response | None = field(default=None, repr=False)
    _clock: Clock | None = field(default=None, repr=False)
    _revision: Revision | None = field(default=None, repr=False)
    _profiles: dict[str, list[list[float]]] = field(default_factory=dict, repr=False)
    _given: list[float] = field(repr=False)

    def __post_init__(self) -> None:
        self.likelihood = self.likelihood or choose_likelihood(self.data, bool(self._revision))[1]
        self.observed = self.observed or measure(self.data, report_edges(self.kernel, self.data))

    @property
    def kernel(self) -> Kernel:
        """The fitted θ."""
        return self.solver.kernel

    @property
    def terms(self) -> list[Term]:
        """The fitted extra terms."""
        return list(self.solver.terms)  # type: ignore[arg-type]

    @property
    def response_noise(self) -> float:
        """The SD of the error in an answer: fitted, given or assumed."""
        return self._response.sd if self._response else 0.0

    @property
    @on_host
    def compromise(self) -> float:
        """μ, fitted or given."""
        return torch.as_tensor(self.solver.compromise, dtype=torch.float64).item()

    @property
    def pace(self) -> list[float]:
        """The speed of each step between waves, the first being 1. Empty where the pace is steady."""
        clock = self._clock
        return [1.0, *(clock.pace.cpu() * clock.units[1:]).tolist()] if clock else []

    @property
    def pull(self) -> float:
        """For a flat θ, the rate at which a person closes the gap to the group's mean. See `Intervals`."""
        return 0.0 if self._saw_nothing else 2 * min(self.compromise, 1 - self.compromise) * self._mean_rate

    @property
    def _saw_nothing(self) -> bool:
        """Whether this is a fit to what was shown, of people who were shown nothing. Its kernel means nothing."""
        return self.likelihood.fitted_to == "moves" and self.observed.weight is None

    @property
    def _mean_rate(self) -> float:
        """The mean of θ over the first wave's pairs, each weighted by its squared distance."""
        return float(self.kernel.weights(self.solver.grid).detach().cpu() @ self._gaps)

    @property
    @on_host
    def _gaps(self) -> Tensor:
        """(cells,), the share of the first wave's squared distances that lies between cells this far apart."""
        pairs = wave_sizes(self.data)[:, 0].numpy() @ pairs_by_distance(self.initial)
        squares = torch.as_tensor(pairs) * torch.arange(self.initial.shape[1]) ** 2
        return squares / squares.sum().clamp(min=1e-300)

    @property
    def _model(self) -> Model:
        model = Model(self.solver, self._response, self._clock, self._revision)
        model.compromises = self.likelihood.compromises
        return model

    @property
    def _scales(self) -> Scales:
        return self.likelihood.scales(self._model, self.data)

    @property
    def _problem(self) -> Problem:
        """The fit as it was posed, with the model as it was before it saw the data."""
        return Problem(self._model.copy(self._given), self.data, self.likelihood, self.settings)

    @property
    def _fitted_problem(self) -> Problem:
        """The same problem, to be solved from the fitted values."""
        return replace(self._problem, template=self._model)
