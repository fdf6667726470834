"""A wave's cumulative shares as answers, as moments, and in the form of a given density."""

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from ...grid import Grid
from ...training.data.densities import completed, interpolate
from ...training.data.observations import Observations


def match(shares: Tensor, thresholds: Tensor, grid: Grid, shape: Tensor) -> Tensor:
    """As `interpolate`, but between thresholds each row keeps the form of its density in `shape`."""
    # An answer that the model left empty may still be given.
    shape = (1 - 1e-9) * shape + 1e-9 * grid.uniform()
    below, at_cuts = grid.cdf(shape, grid.edges).numpy(), grid.cdf(shape, thresholds).numpy()
    density = np.empty((*shares.shape[:-1], grid.cells))
    for index in np.ndindex(shares.shape[:-1]):
        row = index[-1]
        inside = (thresholds[row] > grid.low).numpy() & (thresholds[row] < grid.high).numpy()
        fitted, polled = np.r_[0, at_cuts[row, inside], 1], np.r_[0, shares[index].numpy()[inside], 1]
        total = np.interp(below[row], fitted, polled)
        density[index] = np.diff(total) / grid.dx
    return torch.from_numpy(density)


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

    def miss(cells: int) -> float:
        return round(np.abs(places * cells - np.round(places * cells)).mean() / cells, 7)

    return Grid(low, high, min(range(fewest, 129), key=miss))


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
    low, high = data.scale
    return pad(pad(data.thresholds.nan_to_num(high), (1, 0), value=low), (0, 1), value=high)


def answer_shares(shares: Tensor, total: float = 1.0) -> Tensor:
    """The share of each answer from cumulative shares. For their derivatives, pass `total=0`."""
    ends = torch.zeros_like(shares[..., :1])
    return torch.cat([ends, shares, ends + total], dim=-1).diff()


def possible_shares(shares: Tensor) -> Tensor:
    """Cumulative shares that noise has pushed out of order, with the negative answers emptied."""
    answers = answer_shares(shares).clamp(min=0)
    return (answers.cumsum(-1) / answers.sum(-1, keepdim=True))[..., :-1]
