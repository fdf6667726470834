"""The grid cuts the opinion axis into cells, and turns densities into cumulative shares."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache, wraps
from numbers import Integral

import numpy as np
import torch
from torch import Tensor

from ._support.derivatives import (
    between,
    carries_derivative,
    check_constant,
    outside_inference_mode,
    with_derivative_of,
)
from ._support.messages import InputError
from ._support.precision import exact_matmul
from ._support.tensors import ArrayLike, as_list, as_tensor, is_ordinary, largest

CACHED_ENTRIES = 2**17  # A matrix with more entries is not kept, which holds each cache to some 16 MB.


@dataclass(frozen=True)
class Grid:
    """A grid of `cells` equal cells on the opinion interval Ω = [low, high].

    A density is a tensor whose last axis holds the average of f over each cell.
    """

    low: float
    high: float
    cells: int = 100

    def __post_init__(self) -> None:
        check_constant("Grid", low=self.low, high=self.high)
        if not -math.inf < self.low < self.high < math.inf:
            raise InputError(f"low and high must be finite with low < high, not {self.low} and {self.high}.")
        if not isinstance(self.cells, Integral) or self.cells < 3:
            raise InputError(f"cells must be a whole number of at least 3, not {self.cells!r}.")
        for name, kind in (("low", float), ("high", float), ("cells", int)):
            object.__setattr__(self, name, kind(getattr(self, name)))

    @property
    def dx(self) -> float:
        """The width of a cell."""
        return (self.high - self.low) / self.cells

    @property
    def edges(self) -> Tensor:
        """The `cells + 1` cell boundaries."""
        return torch.linspace(self.low, self.high, self.cells + 1, dtype=torch.float64)

    @property
    def centers(self) -> Tensor:
        """The middles of the cells."""
        return self.edges[:-1] + self.dx / 2

    def uniform(self, low: float | Tensor | None = None, high: float | Tensor | None = None) -> Tensor:
        """Return the uniform density on (low, high), by default on the whole grid."""
        low, high = self.low if low is None else low, self.high if high is None else high
        slack = 1e-9 * self.dx
        if not self.low - slack <= low < high <= self.high + slack:
            raise InputError(
                f"low and high must satisfy {self.low:g} <= low < high <= {self.high:g}, not {low} and {high}."
            )
        if not (isinstance(low, Tensor) or isinstance(high, Tensor)):
            return self.normalize(self.edges.clamp(low, high).diff())
        edges = self._edges((low if isinstance(low, Tensor) else high).double())  # type: ignore[union-attr]
        ends = as_tensor(low, "low", edges), as_tensor(high, "high", edges)
        return self.normalize(between(edges, *ends).diff())

    def normalize(self, heights: ArrayLike) -> Tensor:
        """Scale nonnegative `heights` (..., cells) so that they integrate to 1."""
        heights = self._cells(heights, "heights")
        total = heights.sum(-1, keepdim=True) * self.dx
        if not (largest(-heights) <= 0 and largest(1 / total) < math.inf and largest(total) < math.inf):
            raise InputError("heights must be finite and nonnegative, and not all zero.")
        return heights / total

    def cdf(self, density: ArrayLike, thresholds: ArrayLike) -> Tensor:
        """Return the shares M(a) = ∫ f(x) dx up to each threshold a: (..., cells) to (..., thresholds).

        `thresholds` is a list, or (populations, thresholds) for a density (populations, ..., cells).
        At the edge of a cell, the derivative in a threshold is the mean of the densities on its two sides.
        """
        density = self._cells(density, "density")
        thresholds = as_tensor(thresholds, "thresholds")
        if math.isnan(largest(thresholds)):
            raise InputError("thresholds must be numbers, but hold NaN.")
        thresholds = as_tensor(thresholds if thresholds.ndim else thresholds[None], "thresholds", density)
        below = _widths_below(thresholds, self)
        if thresholds.ndim == 1:
            return exact_matmul(density, below)
        if thresholds.ndim > 2 or density.ndim < 2 or len(density) != len(thresholds):
            raise InputError(
                "thresholds must be a list, or have one row for each population of the density; "
                f"the shapes are {tuple(thresholds.shape)} and {tuple(density.shape)}."
            )
        shares = exact_matmul(density.reshape(len(density), -1, self.cells), below)
        return shares.reshape(*density.shape[:-1], -1)

    def mean(self, density: ArrayLike) -> Tensor:
        """Return the mean opinion: (..., cells) to (...)."""
        density = self._cells(density, "density")
        return exact_matmul(density, self._centers(density)) * self.dx

    def variance(self, density: ArrayLike) -> Tensor:
        """Return the variance of opinion, with each cell's mass at its centre: (..., cells) to (...)."""
        density = self._cells(density, "density")
        deviation = self._centers(density) - self.mean(density)[..., None]
        return (density * deviation.square()).sum(-1) * self.dx

    def _edges(self, like: Tensor) -> Tensor:
        """Return the edges on the device of `like`, which need not be the default one."""
        edges = torch.linspace(self.low, self.high, self.cells + 1, dtype=torch.float64, device=like.device)
        return edges.to(like.dtype)

    def _centers(self, like: Tensor) -> Tensor:
        return (self._edges(like.new_empty(0, dtype=torch.float64))[:-1] + self.dx / 2).to(like.dtype)

    def _cells(self, value: ArrayLike, name: str) -> Tensor:
        tensor = value if isinstance(value, Tensor) and value.is_floating_point() else as_tensor(value, name)
        if tensor.ndim == 0 or tensor.shape[-1] != self.cells:
            raise InputError(
                f"{name} must have one entry per cell on its last axis ({self.cells}), "
                f"but has shape {tuple(tensor.shape)}."
            )
        return tensor


def cached_by_value(build: Callable[[Tensor, Grid], Tensor]) -> Callable[[ArrayLike, Grid], Tensor]:
    """Keep the last few matrices that `build(points, grid)` gave. Callers share them, and must not change them.

    The key is the values of the points, since a write through `.data` or NumPy leaves no other trace on a tensor.
    Points that carry a derivative are passed straight on, and so are those whose values would need a transfer.
    """

    @lru_cache(maxsize=16)
    def from_values(values: tuple[float, ...], shape: torch.Size, dtype: torch.dtype, grid: Grid) -> Tensor:
        with outside_inference_mode():  # Autograd could not save the matrix in a later call otherwise.
            return build(torch.tensor(values, dtype=dtype, device="cpu").reshape(shape), grid)

    @wraps(build)
    def cached(points: ArrayLike, grid: Grid) -> Tensor:
        if not isinstance(points, Tensor):  # Only the edges of bins may come as a list.
            points = as_tensor(points, "edges")
        traced = torch.compiler.is_compiling() or torch.jit.is_tracing()
        cacheable = not traced and is_ordinary(points) and not carries_derivative(points)
        if not cacheable or points.numel() * grid.cells > CACHED_ENTRIES:
            return build(points, grid)
        return from_values(tuple(as_list(points)), points.shape, points.dtype, grid)

    return cached


@cached_by_value
def _widths_below(thresholds: Tensor, grid: Grid) -> Tensor:
    """Return how much of each cell lies below each threshold, as (..., cells, thresholds)."""
    edges = grid._edges(thresholds)[:, None]
    below = (thresholds.detach()[..., None, :] - edges[:-1]).clamp(0, grid.dx)
    if carries_derivative(thresholds):
        return with_derivative_of(below, between(thresholds[..., None, :], edges[:-1], edges[1:]))
    return below


def as_density(value: ArrayLike, grid: Grid, name: str, like: Tensor | None = None) -> Tensor:
    """Convert `value` and check that it is one density (cells,) or several (populations, cells)."""
    density = grid._cells(as_tensor(value, name, like), name)
    if density.ndim > 2 or not len(density):
        raise InputError(
            f"{name} must have shape (cells,) or (populations, cells), not {tuple(density.shape)}."
        )
    # Both tolerances let through float32 rounding and the solver's own output.
    lowest, miss = _lowest_and_miss(density, grid.dx)
    if not lowest * grid.dx >= -1e-12:
        raise InputError(f"{name} must be a nonnegative density, but holds {lowest:g}.")
    if not miss <= 1e-4:
        raise InputError(
            f"{name} must integrate to 1, but misses by {miss:.3g}. Pass it through grid.normalize."
        )
    return density


def _lowest_and_miss(density: Tensor, dx: float) -> tuple[float, float]:
    """Return the least entry, and the most by which a population's integral misses 1."""
    if density.dtype == torch.float64 and is_ordinary(density):
        # NumPy is quicker here. It gets a copy, since a tensor that it has seen can never be resized.
        values = density.detach().clone().numpy().reshape(-1, density.shape[-1])
        lowest = values.item(values.argmin())
        # NumPy would warn of a sum that overflows, so wild values are left to torch.
        if lowest * dx > -2 and values.item(values.argmax()) * dx < 2:
            return lowest, max([abs(total * dx - 1) for total in np.add.reduce(values, 1).tolist()])
    return -largest(-density), largest((density.detach().sum(-1) * dx - 1).abs())


def regrid(density: Tensor, grid: Grid) -> Tensor:
    """Return a density on `grid` from one with any number of equal cells on the same interval."""
    if density.shape[-1] == grid.cells:
        return density
    source = Grid(grid.low, grid.high, density.shape[-1])
    masses = source.cdf(density, grid._edges(density)).diff()
    # Rounding can leave an empty cell below zero, where a clamp would take its derivative too.
    return (masses - masses.detach().clamp(max=0)) / grid.dx
