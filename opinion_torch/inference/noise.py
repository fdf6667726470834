"""Sampling noise in cumulative shares, and the weights that undo it."""

import torch
from torch import Tensor

from ..data.observations import Observations
from .cases import Cases
from .densities import answer_shares

PSEUDO_COUNT = 0.5  # respondents added to each answer, so that an empty answer does not get infinite weight


def can_weigh(data: Observations) -> bool:
    """Whether the waves are fresh samples, with the two respondents an answer that it takes for weights to settle."""
    if data.sizes is None or data.panel:
        return False
    answers = data.thresholds.isfinite().sum(1, keepdim=True) + 1
    return bool((data.sizes / answers).nanmedian() >= 2)


def covariance(shares: Tensor, sizes: Tensor) -> Tensor:
    """(..., thresholds, thresholds): multinomial counts give Cov(M_a, M_b) = M_a·(1 − M_b) / size for a ≤ b."""
    counts = answer_shares(shares).clamp(min=0) * sizes[..., None] + PSEUDO_COUNT
    below = (counts.cumsum(-1) / counts.sum(-1, keepdim=True))[..., :-1]
    a, b = below[..., :, None], below[..., None, :]
    return (torch.minimum(a, b) - a * b) / sizes[..., None, None]


class Whitening:
    """Maps errors in the shares to independent errors of unit variance.

    One row's errors have the covariance C + B·C₀·Bᵀ. C holds each wave's own sampling noise, and the
    second part is the noise of the first wave, carried to the later ones by the derivatives B.
    That part has low rank, which keeps the cost linear in the waves.
    """

    def __init__(self, cases: Cases, fitted: Tensor, carried: Tensor) -> None:
        seen = cases.target.isfinite()
        identity = torch.eye(seen.shape[-1], dtype=torch.float64)
        within = covariance(fitted, cases.sizes).where(seen[..., :, None] & seen[..., None, :], identity)
        root, noisy = torch.linalg.cholesky(within), carried.shape[-1]  # none, if the start is exact
        self.inverse_root = torch.linalg.solve_triangular(root, identity, upper=False)
        self.first_root = torch.linalg.cholesky(covariance(cases.first, cases.first_size))[:, :noisy, :noisy]
        if cases.panel:  # its people are its population, so its first wave is exact
            self.first_root = 0 * self.first_root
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

    def first_wave_doubt(self) -> Tensor:
        """(rows, thresholds, thresholds), a root of the covariance of the first wave once all waves are known."""
        return self.first_root @ self.right.mT * (1 + self.singular.square()).rsqrt()[:, None]

    def _within(self, errors: Tensor) -> Tensor:
        return (self.inverse_root @ errors).flatten(1, 2)
