"""Polls in which the same people answer every wave, given only as counts; and how to tell one."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import torch
from scipy import stats
from torch import Tensor

from ..._messages import InputError, option
from ...data.observations import Observations
from ..model import Model
from .base import FEWEST_TO_RESAMPLE, MANY_GROUPS, ErrorModel, Likelihood
from .densities import answer_shares
from .samples import RoughSamples

SMOOTH_DEGREE = 2  # real change is mostly in the mean and the spread, so those are left out
SMOOTHER, LEVEL = (
    0.85,
    0.01,
)  # a panel's χ² is under this part of a fresh sample's, at this level of significance


class PanelCounts(Likelihood):
    """Its people are its population, so its first wave is exact, and chance builds up from wave to wave."""

    @staticmethod
    def suits(data: Observations) -> bool:
        return bool(data.panel)

    @torch.no_grad()
    def error_models(
        self, model: Model, data: Observations, initial: Tensor, bins: Tensor
    ) -> Iterator[ErrorModel]:
        objective = self.objective(model, data)
        runs, linear = objective.runs, objective.runs.linearize(bins)
        objective = objective.weighed_by_noise(
            linear, runs.first_root()
        )  # with no Jacobian in it, that is exact
        errors, jacobian = (
            objective.errors(linear.shares),
            linear.jacobian.where(runs.seen[..., None], 0.0),
        )
        # The errors add up, so it is their steps that are independent.
        steps = ErrorModel.of(
            objective, *(part.diff(dim=1, prepend=0 * part[:, :1]) for part in (errors, jacobian))
        )
        if len(np.unique(steps.groups)) < MANY_GROUPS:
            steps = replace(steps, groups=np.arange(steps.groups.size).reshape(steps.groups.shape))
        yield replace(steps, counted=data.sizes is not None)
        yield from self.disagreement(model, data, initial, bins)
        # Response noise is drawn afresh, so it makes the first wave as unsure as a sample's. Taken as exact, its
        # chance bumps fade in later waves, and a kernel that smooths them away seems to be at work.
        if model.response is not None:
            yield next(RoughSamples().error_models(model, data, initial, bins))

    def resampling_unit(self, data: Observations, asked: str | None) -> str:
        if asked == "respondents" or len(data._changing) < FEWEST_TO_RESAMPLE:
            raise InputError(
                "The same people answer every wave, and shares do not keep who gave which answer, so a bootstrap has "
                f"to resample four or more populations. If the waves are fresh samples, give {option('panel', False)}."
            )
        return "populations"

    def assumptions(self, data: Observations) -> list[str]:
        cure = f"If each is a fresh sample, give {option('panel', False)}."
        return [f"The same people are taken to answer every wave. {cure}"]


def looks_like_panel(data: Observations) -> bool:
    """Whether the answers change clearly less from wave to wave than they would in fresh samples."""
    if data.sizes is None:
        return False
    chi_square = degrees = overlapping = 0.0
    for shares, thresholds, times, sizes in zip(data.shares, data.thresholds, data.times, data.sizes):
        shares = shares[:, thresholds.isfinite()]
        whole = shares.isfinite().all(1)
        parts = [part.numpy() for part in (answer_shares(shares[whole]), times[whole], sizes[whole])]
        width = min(3, len(parts[0]))
        windows = len(parts[0]) - width + 1 if width > 1 else 0
        for first in range(windows):
            roughness, count = _roughness(*(part[first : first + width] for part in parts))
            chi_square, degrees = chi_square + roughness, degrees + count
            overlapping += count * (2 - 1 / windows)  # windows that share waves up to double the variance
    if not degrees:
        return False
    ratio, independent = chi_square / degrees, degrees**2 / overlapping
    return bool(ratio < SMOOTHER and stats.chi2.cdf(ratio * independent, independent) < LEVEL)


def _roughness(answers: np.ndarray, times: np.ndarray, sizes: np.ndarray) -> tuple[float, int]:
    """Pearson's χ² and its degrees of freedom, for the step between two waves or the bend through three."""
    contrast = np.array([1, -1]) if len(times) == 2 else np.roll(times, 1) - np.roll(times, -1)
    pooled = sizes @ answers / sizes.sum()
    given = np.flatnonzero(pooled > 1e-9)
    root = np.sqrt(pooled[given])
    scores = (contrast @ answers)[given] / root / np.sqrt((contrast**2 / sizes).sum())
    smooth = root[:, None] * np.vander(given, min(SMOOTH_DEGREE, (len(given) - 1) // 2) + 1)
    rough = scores - smooth @ np.linalg.lstsq(smooth, scores, rcond=None)[0]
    return float(rough @ rough), len(given) - smooth.shape[1]
