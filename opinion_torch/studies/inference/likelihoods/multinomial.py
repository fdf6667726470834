"""The sampling noise of a poll: drawing it, its covariance, and the weights that undo it."""

import numpy as np
import torch
from torch import Tensor

from ..densities import answer_shares

PSEUDO_COUNT = 0.5  # respondents added to each answer, so that an empty answer does not get infinite weight


def draw(shares: Tensor, sizes: np.ndarray, rng: np.random.Generator) -> Tensor:
    """The cumulative shares of a poll of `sizes` people, drawn from these."""
    chances = answer_shares(shares).clamp(min=0).numpy()
    counts = rng.multinomial(sizes, chances / chances.sum(-1, keepdims=True))
    return torch.from_numpy(counts.cumsum(-1)[..., :-1] / sizes[..., None])


def padded_chances(shares: Tensor, sizes: Tensor | float) -> Tensor:
    """(..., answers), each answer's chance p, kept off zero. A poll's share of it has the variance p(1 − p) / size."""
    padding = PSEUDO_COUNT / torch.as_tensor(sizes, dtype=shares.dtype)[..., None]
    return answer_shares(shares).clamp(min=0) + padding


def covariance(shares: Tensor, sizes: Tensor) -> Tensor:
    """(..., thresholds, thresholds): multinomial counts give Cov(M_a, M_b) = M_a·(1 − M_b) / size for a ≤ b."""
    chances = padded_chances(shares, sizes)
    below = (chances.cumsum(-1) / chances.sum(-1, keepdim=True))[..., :-1]
    a, b = below[..., :, None], below[..., None, :]
    return (torch.minimum(a, b) - a * b) / sizes[..., None, None]


def on_arcsine_scale(answers: Tensor, sizes: Tensor) -> tuple[Tensor, Tensor]:
    """Return a poll's variance in arcsin √p, and the factor that takes a variance in p to that scale."""
    padded = (answers * sizes[..., None] + PSEUDO_COUNT) / (sizes[..., None] + 2 * PSEUDO_COUNT)
    return (0.25 / sizes[..., None]).expand_as(answers), 0.25 / (padded * (1 - padded))


class Whitening:
    """A map from errors in the shares to independent errors of unit variance.

    One row's errors have the covariance C + B·C₀·Bᵀ. C holds each wave's own sampling noise, and the
    second part is the noise of the first wave, carried to the later ones by the derivatives B.
    That part has low rank, which keeps the cost linear in the waves.
    """

    def __init__(self, own: Tensor, first_root: Tensor, carried: Tensor, seen: Tensor) -> None:
        """From C (rows, waves, thresholds, thresholds), a root of C₀, B, and which shares were seen."""
        identity = torch.eye(seen.shape[-1], dtype=torch.float64)
        root = torch.linalg.cholesky(own.where(seen[..., :, None] & seen[..., None, :], identity))
        self.inverse_root = torch.linalg.solve_triangular(root, identity, upper=False)
        # This is empty if the start is exact.
        self.first_root = first_root[:, : carried.shape[-1], : carried.shape[-1]]
        spread = self._within(carried * seen[..., None]) @ self.first_root
        self.left, self.singular, self.right = torch.linalg.svd(spread, full_matrices=False)

    def __call__(self, errors: Tensor) -> Tensor:
        """(rows, waves, thresholds, columns) to (rows, waves × thresholds, columns). Gaps must be zero."""
        white = self._within(errors)
        shrink = 1 - (1 + self.singular.square()).rsqrt()
        return white - self.left @ (shrink[..., None] * (self.left.mT @ white))

    def first_wave_noise(self, errors: Tensor) -> Tensor:
        """(rows, thresholds), the noise in the first wave that best explains the errors (model minus data)."""
        gain = self.singular / (1 + self.singular.square())
        along_axes = gain[..., None] * (self.left.mT @ self._within(errors))
        return (self.first_root @ self.right.mT @ along_axes)[..., 0]

    def first_wave_covariance_root(self) -> Tensor:
        """(rows, thresholds, thresholds), a root of the covariance of the first wave once all waves are known."""
        return self.first_root @ self.right.mT * (1 + self.singular.square()).rsqrt()[:, None]

    def _within(self, errors: Tensor) -> Tensor:
        return (self.inverse_root @ errors).flatten(1, 2)
