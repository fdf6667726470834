"""Kernels whose shape is a neural network."""

import torch
from torch import Tensor, nn

from .._support.batches import for_each_row
from .._support.messages import InputError
from .._support.tensors import ArrayLike
from .arguments import copy_of_number
from .base import Kernel, gauss_legendre
from .common import BaseKernel
from .pairs import PairKernel
from .parametric import copy_of_positive


class _Neural(BaseKernel):
    """What both kinds of neural kernel do with their network."""

    scale: Tensor
    rate: Tensor

    def _hold(self, network: nn.Module, scale: ArrayLike, rate: ArrayLike, signed: bool) -> None:
        self.register_buffer("scale", copy_of_positive(scale, "scale"))
        self.register_buffer("rate", copy_of_positive(rate, "rate"))
        self.network, self.signed = network.double(), signed or self.signed
        self._copied_from(scale=scale, rate=rate)

    def _evaluate(self, points: Tensor) -> Tensor:
        """Return θ at points (..., inputs) that are not yet scaled."""
        inputs = points / for_each_row(self.scale, points.ndim)
        rows = inputs.reshape(-1, inputs.shape[-1])
        output, count = self.network(rows), len(rows)
        if output.numel() == count:
            output = output.reshape(inputs.shape[:-1])
        elif output.shape[1:] in ((count,), (count, 1)) and inputs.ndim == points.ndim:
            output = output.reshape(len(output), *points.shape[:-1])
        else:
            raise InputError(
                f"network must map (n, {rows.shape[1]}) to (n, 1), or to (batch, n, 1), but gave "
                f"{tuple(output.shape)} for n = {count}."
            )
        shape = output if self.signed else nn.functional.softplus(output)
        return for_each_row(self.rate, points.ndim - 1) * shape


class NeuralKernel(_Neural, Kernel):
    """The kernel θ(r) = rate · softplus(network(|r| / scale)).

    Args:
        network: any module from (n, 1) to (n, 1) or (n,), or to a batch of those. It is converted to float64 in
            place. The default has one hidden layer of 16 tanh units.
        scale: a typical distance, such as half the width of the opinion axis. Fixed.
        rate: a typical rate. Fixed.
        signed: whether to leave out the softplus, so that θ may be negative, for `AggregationSolver`.

    Returns:
        Called with distances, θ at each, in their shape.

    Examples:
        >>> import opinion_torch as ot
        >>> kernel = ot.NeuralKernel(scale=5)
        >>> bool(kernel(2) == kernel(-2) > 0)
        True
    """

    def __init__(
        self,
        network: nn.Module | None = None,
        *,
        scale: ArrayLike = 1.0,
        rate: ArrayLike = 1.0,
        signed: bool = False,
    ) -> None:
        super().__init__()
        self._hold(DefaultNetwork() if network is None else network, scale, rate, signed)

    def forward(self, r: Tensor) -> Tensor:
        return self._evaluate(r[..., None])


class NeuralPairKernel(_Neural, PairKernel):
    """The kernel θ(x, y) = rate · softplus(network((x − center, y − center) / scale)).

    Args:
        network: any module from (n, 2) to (n, 1) or (n,). The default has one hidden layer of 32 tanh units.
        center, scale: the middle of the opinion axis, and half its width. Fixed.
        rate, signed: as for `NeuralKernel`.

    Returns:
        Called with opinions x and y that broadcast, θ at each pair.

    Examples:
        >>> import opinion_torch as ot
        >>> kernel = ot.NeuralPairKernel(center=5, scale=5)
        >>> tuple(kernel([[2], [8]], [1, 5, 9]).shape)
        (2, 3)
    """

    center: Tensor
    # A network is smooth and costly, and the midpoint rule already has the order of the scheme.
    _quadrature = gauss_legendre(1)

    def __init__(
        self,
        network: nn.Module | None = None,
        *,
        center: float = 0.0,
        scale: ArrayLike = 1.0,
        rate: ArrayLike = 1.0,
        signed: bool = False,
    ) -> None:
        super().__init__()
        self.register_buffer("center", copy_of_number(center, "center"))
        self._hold(DefaultPairNetwork() if network is None else network, scale, rate, signed)

    def forward(self, x: Tensor, y: Tensor) -> Tensor:
        return self._evaluate(torch.stack([x, y], -1) - self.center)


class DefaultNetwork(nn.Sequential):
    """A small MLP whose units start spread over [0, 2], so that it can bend anywhere from the first step."""

    def __init__(self) -> None:
        units = 16
        hidden, output = (nn.Linear(*shape, dtype=torch.float64) for shape in ((1, units), (units, 1)))
        with torch.no_grad():
            hidden.weight.fill_(4.0)
            hidden.bias.copy_(-4.0 * torch.linspace(0, 2, units, dtype=torch.float64))
            output.weight.mul_(0.5)
        super().__init__(hidden, nn.Tanh(), output)


class DefaultPairNetwork(nn.Sequential):
    """A small MLP whose units start along x, y, x − y and x + y, each spread over the square [−1, 1]²."""

    def __init__(self) -> None:
        axes = torch.tensor([[1, 0], [0, 1], [1, -1], [1, 1]], dtype=torch.float64)
        directions = axes.repeat_interleave(8, 0)
        places = torch.linspace(-0.8, 0.8, 8, dtype=torch.float64).repeat(4) * directions.abs().sum(1)
        hidden, output = (
            nn.Linear(*shape, dtype=torch.float64) for shape in ((2, len(places)), (len(places), 1))
        )
        with torch.no_grad():
            hidden.weight.copy_(2 * directions)
            hidden.bias.copy_(-2 * places)
            output.weight.mul_(0.5)
        super().__init__(hidden, nn.Tanh(), output)
