"""This module holds a kernel whose shape is a neural network."""

import math

import torch
from torch import Tensor, nn

from .._support.messages import InputError
from .arguments import copy_of_number
from .base import Kernel


class NeuralKernel(Kernel):
    """This kernel is θ(r) = rate · softplus(network(|r| / scale)).

    Args:
        network: any module from (n, 1) to (n, 1) or (n,). It is converted to float64 in place.
            The default has one hidden layer of 16 tanh units.
        scale: a typical distance, such as half the width of the opinion axis. Fixed.
        rate: a typical rate. Fixed.

    Returns:
        Called with distances, θ at each, in their shape.

    Example:
        >>> import opinion_torch as ot
        >>> kernel = ot.NeuralKernel(scale=5)
        >>> bool(kernel(2) == kernel(-2) > 0)
        True
    """

    scale: Tensor
    rate: Tensor

    def __init__(self, network: nn.Module | None = None, *, scale: float = 1.0, rate: float = 1.0) -> None:
        super().__init__()
        for name, value in (("scale", scale), ("rate", rate)):
            if not 0 < value < math.inf:
                raise InputError(f"{name} must be a positive number, not {value}.")
            self.register_buffer(name, copy_of_number(value, name))
        self.network = (DefaultNetwork() if network is None else network).double()
        self._copied_from(scale=scale, rate=rate)

    def forward(self, r: Tensor) -> Tensor:
        output = self.network((r / self.scale).reshape(-1, 1))
        if output.numel() != r.numel():
            raise InputError(
                f"network must map (n, 1) to (n, 1), but gave {tuple(output.shape)} for n = {r.numel()}."
            )
        return self.rate * nn.functional.softplus(output.reshape(r.shape))


class DefaultNetwork(nn.Sequential):
    """This is a small MLP whose units start spread over [0, 2], so that it can bend anywhere from the first step."""

    def __init__(self) -> None:
        units = 16
        hidden, output = (nn.Linear(*shape, dtype=torch.float64) for shape in ((1, units), (units, 1)))
        with torch.no_grad():
            hidden.weight.fill_(4.0)
            hidden.bias.copy_(-4.0 * torch.linspace(0, 2, units, dtype=torch.float64))
            output.weight.mul_(0.5)
        super().__init__(hidden, nn.Tanh(), output)
