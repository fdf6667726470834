"""The answers to: how sure, does it beat doing nothing, and does the model fit?"""

from dataclasses import dataclass


@dataclass(frozen=True, kw_only=True)
class Intervals:
    """95% intervals for the kernel's average over each bin of distance.

    Attributes:
        method: "profile", or "bootstrap of" what was resampled.
        edges, values, lower, upper: the bins, the estimates and their limits. An open limit is infinite.
        determined: whether the data pins the bin down.
        parameters: `value`, `lower` and `upper` for each single-number parameter of the kernel and the terms.
        scatter: the variance of the residuals over that of sampling noise. None where sizes are unknown.
        p_value: the chance of this much improvement over θ = 0 from noise alone.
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


@dataclass(frozen=True, kw_only=True)
class Validation:
    """Held-out mean squared error of cumulative shares, and its ratio to that of two baselines.

    Attributes:
        scheme: "later waves", "populations left out", or "none" if there is too little data to hold any out.
        error, ratio_to_no_change, ratio_to_past_average: None where there is nothing to divide by.
        shares: how many shares were held out.
        converged: whether every refit converged.
    """

    scheme: str
    error: float | None
    ratio_to_no_change: float | None
    ratio_to_past_average: float | None
    shares: int
    converged: bool


@dataclass(frozen=True, kw_only=True)
class ModelCheck:
    """Whether the model describes the data.

    Attributes:
        verdict: the conclusion, in plain words.
        findings: what it rests on, one sentence each.
        interaction: whether there is evidence that θ is not zero.
        fits: False if opinion spreads, or the model predicts clearly worse than "no change".
        mean_drifts, variance_grows: changes in the data that the model does not make.
        suggested_term: the term that would lower the held-out error most, if any helps.
        alternatives: the held-out error over that of "no change", for each other model that was tried.
    """

    verdict: str
    findings: list[str]
    interaction: bool
    fits: bool
    mean_drifts: bool
    variance_grows: bool
    suggested_term: str | None
    alternatives: dict[str, float]
