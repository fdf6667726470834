"""Interpolation from a run to a few times, for a series with very many waves."""

import numpy as np
import torch
from scipy.interpolate import make_interp_spline
from torch import Tensor

KNOTS, DEGREE = 48, 5


class Knots:
    """A spline in the square root of time. Fast changes die out early, so most knots lie there.

    Attributes:
        times: (rows, knots), from 0 to each row's last time.
    """

    def __init__(self, elapsed: Tensor) -> None:
        places, ends = np.linspace(0, 1, KNOTS), elapsed.amax(1, keepdim=True)
        self.times = ends * torch.from_numpy(places**2)
        outputs = (elapsed / ends.clamp(min=1e-300)).sqrt().numpy()
        self._weights = torch.from_numpy(make_interp_spline(places, np.eye(KNOTS), DEGREE)(outputs))

    def interpolate(self, values: Tensor) -> Tensor:
        """Interpolate (rows, knots, ...) to (rows, outputs, ...)."""
        return (self._weights @ values.flatten(2)).reshape(*self._weights.shape[:2], *values.shape[2:])
