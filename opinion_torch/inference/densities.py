"""A wave's cumulative shares as answers, as moments, and as a density on the grid."""

import numpy as np
import torch
from scipy.interpolate import PchipInterpolator
from torch import Tensor
from torch.nn.functional import pad

from ..data.observations import Observations
from ..grid import Grid

NOMINAL_SIZE = 1000.0  # stands in where sizes are unknown; the scatter of the residuals then sets the noise


def wave_sizes(data: Observations) -> Tensor:
    """(populations, waves), the respondents of each poll, with no gaps."""
    return torch.full_like(data.times, NOMINAL_SIZE) if data.sizes is None else data.sizes.nan_to_num(1.0)


def interpolate(shares: Tensor, thresholds: Tensor, grid: Grid) -> Tensor:
    """(..., rows, thresholds) to (..., rows, cells), by a monotone cubic through each row's shares."""
    density = np.empty((*shares.shape[:-1], grid.cells))
    kinds, kind_of_row = np.unique(thresholds.numpy(), axis=0, return_inverse=True)
    for kind, cuts in enumerate(kinds):
        rows = kind_of_row.ravel() == kind
        curve = _curve(shares.numpy()[..., rows, :], cuts, (grid.low, grid.high))
        density[..., rows, :] = np.diff(curve(grid.edges.numpy())) / grid.dx
    return torch.from_numpy(density)


def match(shares: Tensor, thresholds: Tensor, grid: Grid, shape: Tensor) -> Tensor:
    """As `interpolate`, but between thresholds each row keeps the form of its density in `shape`."""
    # An answer that the model left empty may still be given.
    shape = (1 - 1e-9) * shape + 1e-9 * grid.uniform()
    below, at_cuts = grid.cdf(shape, grid.edges).numpy(), grid.cdf(shape, thresholds).numpy()
    density = np.empty((*shares.shape[:-1], grid.cells))
    for index in np.ndindex(shares.shape[:-1]):
        row = index[-1]
        inside = (thresholds[row] > grid.low).numpy() & (thresholds[row] < grid.high).numpy()
        total = np.interp(
            below[row], np.r_[0, at_cuts[row, inside], 1], np.r_[0, shares[index].numpy()[inside], 1]
        )
        density[index] = np.diff(total) / grid.dx
    return torch.from_numpy(density)


def completed(data: Observations) -> tuple[Tensor, Tensor]:
    """Shares with the gaps inside a wave interpolated, and thresholds padded with the top of the scale."""
    thresholds = data.thresholds.nan_to_num(data.scale[1])
    padded = data.shares.where(data.thresholds.isfinite()[:, None], 1.0)
    shares = padded.where(data.times.isfinite()[..., None], torch.nan).numpy()
    for row, wave in (torch.from_numpy(shares).isnan().any(-1) & data.times.isfinite()).nonzero().tolist():
        seen, cuts = np.isfinite(shares[row, wave]), thresholds[row].numpy()
        shares[row, wave, ~seen] = _curve(shares[row, wave, seen], cuts[seen], data.scale)(cuts[~seen])
    return torch.from_numpy(np.maximum.accumulate(shares.clip(0, 1), axis=-1)), thresholds


def has_next(data: Observations) -> Tensor:
    """(populations, waves), true for every wave but each population's last."""
    return torch.arange(data.times.shape[1]) < data.waves[:, None] - 1


def answers_per_wave(data: Observations) -> int:
    """How many answers the median population has to choose from."""
    return int(data.thresholds.isfinite().sum(1).median()) + 1


def latest_densities(data: Observations, grid: Grid) -> Tensor:
    """(populations, cells), from each population's last wave."""
    shares, thresholds = completed(data)
    return interpolate(shares[torch.arange(len(shares)), data.waves - 1], thresholds, grid)


def default_grid(data: Observations) -> Grid:
    """The data's own grid, or the coarsest of up to 128 cells whose edges lie closest to the thresholds."""
    if data.grid is not None:
        return data.grid
    low, high = data.scale
    places = ((data.thresholds[data.thresholds.isfinite()].unique() - low) / (high - low)).numpy()
    fewest = 64 if data.initial is not None else min(64, 12 * (len(places) + 1))
    misses = {
        cells: np.abs(places * cells - np.round(places * cells)).mean() / cells
        for cells in range(fewest, 129)
    }
    return Grid(low, high, min(misses, key=lambda cells: round(misses[cells], 7)))


def spanned(data: Observations, edges: list[float]) -> Tensor:
    """(bins,), whether two opinions in any one wave can be as far apart as the bin's lower edge."""
    if data.initial is None:
        masses, ends = answer_shares(completed(data)[0]).nan_to_num(0.0), answer_edges(data)
    else:
        masses = data.initial[:, None] / data.initial.sum(-1)[:, None, None]
        ends = Grid(*data.scale, masses.shape[-1]).edges[None]
    held = masses > 1e-12
    top, bottom = ends[:, None, 1:].where(held, -torch.inf), ends[:, None, :-1].where(held, torch.inf)
    return torch.tensor(edges[:-1], dtype=torch.float64) < (top.amax(-1) - bottom.amin(-1)).max() * (1 - 1e-9)


def pairs_by_distance(densities: Tensor) -> np.ndarray:
    """(populations, cells), how many pairs of people are each number of cells apart, up to a common factor."""
    return np.stack([np.correlate(f, f, "full")[len(f) - 1 :] for f in densities.numpy()])


def answer_moments(shares: Tensor, data: Observations) -> list[np.ndarray]:
    """The mean and the variance of cumulative shares (populations, waves, thresholds)."""
    ends, answers = answer_edges(data).numpy()[:, None], answer_shares(shares.nan_to_num(0.0)).numpy()
    middles = (ends[..., 1:] + ends[..., :-1]) / 2
    mean = (answers * middles).sum(-1)
    return [mean, (answers * (middles - mean[..., None]) ** 2).sum(-1)]


def answer_edges(data: Observations) -> Tensor:
    """(populations, answers + 1): the thresholds, between the two ends of the scale."""
    return pad(
        pad(data.thresholds.nan_to_num(data.scale[1]), (1, 0), value=data.scale[0]),
        (0, 1),
        value=data.scale[1],
    )


def answer_shares(shares: Tensor, total: float = 1.0) -> Tensor:
    """The share of each answer from cumulative shares. For their derivatives, pass `total=0`."""
    ends = torch.zeros_like(shares[..., :1])
    return torch.cat([ends, shares, ends + total], dim=-1).diff()


def possible_shares(shares: Tensor) -> Tensor:
    """Cumulative shares that noise has pushed out of order, with the negative answers emptied."""
    answers = answer_shares(shares).clamp(min=0)
    return (answers.cumsum(-1) / answers.sum(-1, keepdim=True))[..., :-1]


def _curve(shares: np.ndarray, cuts: np.ndarray, scale: tuple[float, float]) -> PchipInterpolator:
    inside = (cuts > scale[0]) & (cuts < scale[1])
    ends = np.zeros((*shares.shape[:-1], 1))
    heights = np.concatenate([ends, shares[..., inside], ends + 1], axis=-1)
    return PchipInterpolator(np.r_[scale[0], cuts[inside], scale[1]], heights, axis=-1)
