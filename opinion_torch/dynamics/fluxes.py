"""The operator of the aggregation equation: Scharfetter–Gummel fluxes through the faces between cells."""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from .._support.tensors import largest
from .equation import Interactions, times_matrix

# Below the first, `_smoothing` takes a series, and above the second its limit. Both are exact to rounding there.
SMALL_PECLET, UPWIND_PECLET = 0.1, 40
NOBODY = 1e-15  # This weight is added to that of the speakers, so that whoever hears nobody stays put.


class FluxOperator(NamedTuple):
    """Mass crosses the face m, between the cells m and m + 1, at the velocity Σ_j pull[j, m]·f[j] + drift[m].

    Lengths are in cells. A matrix is (rows, cells, faces), or for θ(r) its diagonals (rows, 2·reach), of which
    number m − j + reach holds the entry (j, m).

    Attributes:
        pull: the matrix of θ·(y − x)·dx.
        drift, diffusion: (rows, faces).
        weights: the matrix of θ·dx, if the sum is to be divided by Σ_j weights[j, m]·f[j].
    """

    pull: Tensor
    drift: Tensor
    diffusion: Tensor
    weights: Tensor | None = None

    def interactions(self, cells: int) -> Interactions:
        pull = _as_matrix(self.pull, cells)
        weights = None if self.weights is None else _as_matrix(self.weights, cells)

        def change(f: Tensor) -> Tensor:
            if weights is None:
                velocity = times_matrix(f, pull) + self.drift
            else:
                # A cell that rounding has left below zero could make a mean of the gaps exceed them all.
                heard = torch.where(f >= 0, f, 0.0)
                velocity = times_matrix(heard, pull) / (times_matrix(heard, weights) + NOBODY) + self.drift
            smoothing = _smoothing(velocity, self.diffusion)
            flux = (smoothing + velocity / 2) * f[..., :-1] - (smoothing - velocity / 2) * f[..., 1:]
            return pad(flux, (1, 0)) - pad(flux, (0, 1))

        return change

    @torch.no_grad()
    def fastest_rate(self, dx: float) -> float:
        if self.weights is None:
            # At worst everyone sits in the one cell that empties a listener's cell fastest, by both its faces.
            faces = pad(self.pull, (1, 1))
            speed = largest(faces[..., 1:].clamp(min=0) - faces[..., :-1].clamp(max=0)) / dx
        else:
            speed = 2 * largest(self.pull.abs() / torch.where(self.weights > 0, self.weights, 1.0))
        # The margin is that of the built-in terms, since here too the limit on the step is sharp.
        return 1.1 * (speed + 2 * largest(self.drift.abs() + self.diffusion))

    def footprint(self, cells: int) -> tuple[int, int]:
        return 100 + (2 * cells if len(self.pull) > 1 else 0), 100


def _as_matrix(entries: Tensor, cells: int) -> Tensor:
    if entries.ndim == 3:
        return entries
    missing = cells - 1 - entries.shape[1] // 2
    return pad(entries, (missing, missing)).unfold(-1, cells - 1, 1).flip(1)


def _smoothing(velocity: Tensor, diffusion: Tensor) -> Tensor:
    """Return (v/2)·coth(v / 2D), the diffusion with which a central flux is exact for a steady state.

    It is D where the diffusion resolves the drift, and tends to the |v|/2 of an upwind flux where it does not.
    Each branch gets harmless arguments where it is not used, or its derivative there would be NaN.
    """
    speed = velocity.abs()
    is_small, is_upwind = speed < SMALL_PECLET * diffusion, speed >= UPWIND_PECLET * diffusion
    safe = torch.where(is_upwind, 1.0, diffusion)
    square = (torch.where(is_small, velocity, 0.0) / safe).square()
    series = 1 + square * (1 / 12 - square * (1 / 720 - square * (1 / 30240 - square / 1209600)))
    closed = speed / 2 / torch.where(is_small | is_upwind, 1.0, torch.tanh(speed / (2 * safe)))
    return torch.where(is_small, diffusion * series, closed)
