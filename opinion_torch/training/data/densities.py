"""A wave's cumulative shares, with their gaps filled in, and as a density on the grid."""

import numpy as np
import torch
from scipy.interpolate import PchipInterpolator
from torch import Tensor

from ...grid import Grid
from .observations import Observations

NOMINAL_SIZE = 1000.0  # stands in where sizes are unknown; the scatter of the residuals then sets the noise


def wave_sizes(data: Observations) -> Tensor:
    """Return the respondents of each poll (populations, waves), with no gaps."""
    return torch.full_like(data.times, NOMINAL_SIZE) if data.sizes is None else data.sizes.nan_to_num(1.0)


def has_next(data: Observations) -> Tensor:
    """Mark each wave (populations, waves) that is not its population's last."""
    return torch.arange(data.times.shape[1]) < data.waves[:, None] - 1


def interpolate(shares: Tensor, thresholds: Tensor, grid: Grid) -> Tensor:
    """Return densities (..., rows, cells) from a monotone cubic through each row of shares."""
    density = np.empty((*shares.shape[:-1], grid.cells))
    kinds, kind_of_row = np.unique(thresholds.numpy(), axis=0, return_inverse=True)
    for kind, cuts in enumerate(kinds):
        rows = kind_of_row.ravel() == kind
        curve = _curve(shares.numpy()[..., rows, :], cuts, (grid.low, grid.high))
        density[..., rows, :] = np.diff(curve(grid.edges.numpy())) / grid.dx
    return torch.from_numpy(density)


def completed(data: Observations) -> tuple[Tensor, Tensor]:
    """Return the shares with each wave's gaps interpolated, and the thresholds padded with the top of the scale."""
    thresholds = data.thresholds.nan_to_num(data.scale[1])
    padded = data.shares.where(data.thresholds.isfinite()[:, None], 1.0)
    shares = padded.where(data.times.isfinite()[..., None], torch.nan).numpy()
    for row, wave in (torch.from_numpy(shares).isnan().any(-1) & data.times.isfinite()).nonzero().tolist():
        seen, cuts = np.isfinite(shares[row, wave]), thresholds[row].numpy()
        shares[row, wave, ~seen] = _curve(shares[row, wave, seen], cuts[seen], data.scale)(cuts[~seen])
    return torch.from_numpy(np.maximum.accumulate(shares.clip(0, 1), axis=-1)), thresholds


def _curve(shares: np.ndarray, cuts: np.ndarray, scale: tuple[float, float]) -> PchipInterpolator:
    inside = (cuts > scale[0]) & (cuts < scale[1])
    ends = np.zeros((*shares.shape[:-1], 1))
    heights = np.concatenate([ends, shares[..., inside], ends + 1], axis=-1)
    return PchipInterpolator(np.r_[scale[0], cuts[inside], scale[1]], heights, axis=-1)
