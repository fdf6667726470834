"""Each answer's share at later times, with bands."""

import math
from dataclasses import replace
from itertools import pairwise

import numpy as np
import pandas as pd
import torch
from scipy import stats
from torch import Tensor

from .._support.devices import with_plain_torch_state
from .._support.messages import InputError
from .._support.tensors import ArrayLike
from ..dynamics.terms import Resets
from ..training.data.densities import has_next
from ..training.data.observations import Observations
from .inference.densities import answer_shares, possible_shares
from .inference.likelihoods.multinomial import on_arcsine_scale
from .inference.likelihoods.runs import Runs, from_waves
from .inference.model import trainable
from .inference.records import Fitted
from .inference.scales import Scales
from .inference.uncertainty.linearised import LinearisedFit
from .tables import parse_times


@with_plain_torch_state
@torch.no_grad()
def forecast(result: Fitted, times: ArrayLike, level: float, size: float | None) -> pd.DataFrame:
    """See `FitResult.forecast`."""
    data = result.data
    if not 0 < level < 1:
        raise InputError(f"level must be a fraction between 0 and 1, such as 0.95, not {level:g}.")
    if size is not None and not 0 < size < math.inf:
        raise InputError(f"size must be a positive number of respondents, not {size:g}.")
    asked = times.tolist() if isinstance(times, Tensor) else times
    parsed = parse_times(list(asked) if np.ndim(asked) else [asked], data.calendar)
    when = torch.tensor(parsed, dtype=torch.float64)
    latest = data.times.isfinite() & ~has_next(data)
    elapsed = when - data.times[latest][:, None]
    if not len(when) or (elapsed < 0).any():
        end = float(data.times[latest].max())
        last, hint = f"{end:g}", ""
        if data.calendar:
            last = data.calendar.label(end)
            hint = f" Give dates; numbers count {data.calendar.unit}s since the first wave."
        raise InputError(f"A forecast needs times from the latest wave ({last}) on.{hint}")

    runs = from_waves(result._model, data, latest)
    sizes = runs.first_size[:, None] if size is None else torch.tensor(float(size))
    sizes = sizes.expand_as(elapsed).double()
    root = _parameter_root(result)
    shares, variance, noise = _predict(replace(runs, elapsed=elapsed, sizes=sizes), root)
    variance += _excess(result, root, level) * _growth(result, elapsed)[..., None] * noise
    # On the arcsine scale the noise of a share is even, and the band stays between 0 and 1.
    angle, half = shares.sqrt().asin(), stats.norm.ppf((1 + level) / 2) * variance.sqrt()
    lower, upper = ((angle + sign * half).clamp(0, math.pi / 2).sin().square() for sign in (-1, 1))

    labels = [data.calendar.date(t) if data.calendar else t for t in when.tolist()]
    rows = [
        (name, time, answer, *(float(part[p, t, a]) for part in (shares, lower, upper)))
        for p, name in enumerate(data.populations)
        for t, time in enumerate(labels)
        for a, answer in enumerate(answer_labels(data, p))
    ]
    table = pd.DataFrame(rows, columns=["population", "time", "answer", "share", "lower", "upper"])
    table.attrs["pace"] = result.pace[-1] if result.pace else 1.0
    return table


def answer_labels(data: Observations, population: int) -> list[str]:
    """The table's own labels, or else the ranges between a population's thresholds."""
    if data.answers is not None:
        return list(data.answers)
    cuts = data.thresholds[population]
    ends = [data.scale[0], *cuts[cuts.isfinite()].tolist(), data.scale[1]]
    return [f"{low:.4g} to {high:.4g}" for low, high in pairwise(ends)]


def _parameter_root(result: Fitted) -> Tensor:
    """R with R·Rᵀ the covariance of the parameters. What the data does not see varies by its natural size."""
    if not trainable(result._model):
        return torch.zeros(0, 0, dtype=torch.float64)
    local = LinearisedFit(result)
    columns = local.parameter_columns
    # The dispersion is measured around the bins. A network has more weights than there are shares, and what its
    # linearisation leaves unexplained would depend on rounding errors.
    dispersion = np.clip(local.kernel_dispersion(local.bin_columns)[0], 1e-12, 1e12)
    jacobian = local.errors.jacobian[:, columns] * local.scale[list(columns)] / dispersion**0.5
    matrix = np.linalg.qr(np.vstack([jacobian, np.zeros((len(columns),) * 2)]), mode="r")
    _, singular, right = np.linalg.svd(matrix)
    return torch.from_numpy(local.scale[list(columns), None] * right.T / np.hypot(singular, 1))


def _predict(runs: Runs, root: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The share of each answer; its variance on the arcsine scale; and that of one poll's sampling noise alone."""
    cumulative, jacobian, carried = runs.linearize(initial_jacobian=True)
    start = runs.first_root()[:, None]
    spread = answer_shares(torch.cat([jacobian @ root, carried @ start], dim=-1).mT, total=0).square().sum(-2)
    shares = answer_shares(possible_shares(cumulative)).clamp(0, 1)
    noise, stretch = on_arcsine_scale(shares, runs.sizes)
    return shares, spread * stretch + noise, noise


def _excess(result: Fitted, root: Tensor, level: float) -> float:
    """Return the variance that past one-wave forecasts had beyond the expected, in units of one poll's noise."""
    runs = from_waves(result._model, result.data, has_next(result.data))
    if not len(runs.first):
        return 0.0
    shares, variance, noise = _predict(runs, root)
    errors = answer_shares(runs.target).clamp(0, 1).sqrt().asin() - shares.sqrt().asin()
    needed = ((errors / stats.norm.ppf((1 + level) / 2)).square() - variance) / noise
    return max(0.0, float(np.nanquantile(needed.numpy(), level))) if needed.isfinite().any() else 0.0


def _growth(result: Fitted, elapsed: Tensor) -> Tensor:
    """Return the factor by which that excess grows with time: as in a random walk, which resets make level off."""
    gap = Scales.of(result.data).gap
    decay = 2 * sum(float(term.rate) for term in result.terms if isinstance(term, Resets)) + 1e-9 / gap
    return (torch.expm1(-decay * elapsed) / math.expm1(-decay * gap)).clamp(min=1)
