"""A user's terms within one run: their sum, the time step that they need, and checks of what they do."""

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._support.messages import InputError
from .._support.tensors import largest
from ..grid import Grid
from .terms import Term

POWER_STEPS = 6  # steps are halved, so a rate within some tens of percent is enough
RATE_MARGIN = 1.1  # power iteration approaches the rate from below
UNIFORM_SHARE = 0.05  # mixed into a density before it is probed, so that no probe makes a cell negative
PROBE_SIZE = 0.01  # as a fraction of the uniform density
STABLE_DECAY = 2.78  # RK4 blows up beyond this step × rate
NEGATIVE_MASS = 1e-3  # central differences dip a little below zero beside a sharp edge, which is let through


class OwnTerms(NamedTuple):
    """The terms that a user wrote, which run in plain torch.

    Attributes:
        state: each term's parameters and buffers at the start of the run, by (place, name). They are kept because
            the backward pass may replay the run after a caller's `functional_call` has restored the originals.
        start: (populations, 1), the time that the terms see at f0.
    """

    terms: tuple[Term, ...]
    state: dict[tuple[int, str], Tensor]
    grid: Grid
    start: Tensor

    @classmethod
    def of(cls, terms: list[Term], grid: Grid, start: Tensor) -> "OwnTerms":
        state = {
            (place, name): tensor
            for place, term in enumerate(terms)
            for name, tensor in (*term.named_parameters(), *term.named_buffers())
        }
        return cls(tuple(terms), state, grid, start)

    def __call__(self, f: Tensor, time: float | Tensor) -> Tensor:
        """Return their sum, for f (populations, cells), or for a stack of such with a stack of times."""
        if f.ndim > 2 and isinstance(time, Tensor):
            return torch.stack([self(*each) for each in zip(f, time)])
        first, *others = (self._one(place, f, time) for place in range(len(self.terms)))
        return sum(others, first)

    @torch.no_grad()
    def fastest_rate(self, f: Tensor, time: float | Tensor = 0.0) -> float:
        """Estimate the fastest rate near f, by power iteration on differences of the terms."""
        level = 1 / (self.grid.high - self.grid.low)
        f = (1 - UNIFORM_SHARE) * f.detach().clamp(min=0) + UNIFORM_SHARE * level
        # A zigzag is what diffusion and transport damp fastest; the chirp adds every other wavelength.
        cells = np.arange(f.shape[-1])
        probe = torch.from_numpy((-1.0) ** cells + np.sin(cells**2) / 2).to(f).expand_as(f)
        here, rates = self(f, time), []
        for _ in range(POWER_STEPS):
            probe = probe - probe.mean(-1, keepdim=True)
            size = probe.abs().amax(-1, keepdim=True).clamp(min=torch.finfo(f.dtype).eps)
            probe = (self(f + PROBE_SIZE * level * probe / size, time) - here) / (PROBE_SIZE * level)
            rates.append(probe.abs().max())
        return RATE_MARGIN * largest(torch.stack(rates))

    @torch.no_grad()
    def check_start(self, f0: Tensor) -> None:
        """Raise unless each term gives a finite and repeatable change that keeps the mass."""
        for place, term in enumerate(self.terms):
            name, change = type(term).__name__, self._one(place, f0, 0.0)
            if not largest(change.abs()) < math.inf:
                raise InputError(
                    f"{name} gives NaN or infinity at f0. Check it for a logarithm of, or a division by, an "
                    "empty cell."
                )
            # The constant covers a change that is only the rounding of a difference, as at an equilibrium.
            slack = _rounding(self.start) * (1 + largest(change.abs().sum(-1)) * self.grid.dx)
            if largest((change - self._one(place, f0, 0.0)).abs()) * self.grid.dx > slack:
                raise InputError(
                    f"{name} gives two answers for one density. Call .eval() on it if it has dropout, and "
                    "draw any random numbers before the run."
                )
            leak = largest(change.sum(-1).abs()) * self.grid.dx
            if leak > slack:
                raise _leak(name, f"{leak:.3g} per unit of time")

    @torch.no_grad()
    def check_run(self, f0: Tensor, outputs: Tensor, times: np.ndarray, step: float) -> None:
        """Raise if the run to `outputs` (populations, times, cells) blew up, went negative or lost mass."""
        names, dx = " + ".join(type(term).__name__ for term in self.terms), self.grid.dx
        shorter = f"Give ForwardSolver or fit a max_step below {step:.3g}"
        if not largest(outputs.abs()) < math.inf:
            raise InputError(
                f"The density became NaN or infinite under {names}. {shorter}, or check the term for a "
                "logarithm of, or a division by, an empty cell."
            )
        negative = largest((-outputs).clamp(min=0).sum(-1)) * dx
        if negative > NEGATIVE_MASS:
            raise InputError(
                f"The density became negative under {names}, by a mass of {negative:.3g}. {shorter}, or make "
                "what leaves a cell proportional to what is in it."
            )
        leak = largest((outputs.sum(-1) - f0.sum(-1, keepdim=True)).abs()) * dx
        if leak > _rounding(self.start):
            raise _leak(names, f"{leak:.3g} within the run")
        times = np.broadcast_to(times, outputs.shape[:2])
        last = torch.stack([row[place] for row, place in zip(outputs, times.argmax(1).tolist())])
        rate = self.fastest_rate(last, torch.from_numpy(times.max(1, keepdims=True)).to(f0)) / RATE_MARGIN
        if rate * step > STABLE_DECAY:
            raise InputError(
                f"{names} speeds up to a rate of {rate:.3g} during the run, at which steps of {step:.3g} are "
                f"unstable. Give ForwardSolver or fit a max_step of {1 / rate:.2g} or less."
            )

    def _one(self, place: int, f: Tensor, time: float | Tensor) -> Tensor:
        term = self.terms[place]
        state = {name: tensor for (owner, name), tensor in self.state.items() if owner == place}
        # A term sees each group as a population of its own, in the solver's dtype.
        density = f.reshape(-1, self.grid.cells).to(self.start.dtype)
        now = (self.start + time).expand(-1, len(density) // len(f)).reshape(-1, 1).to(density.dtype)
        change = torch.func.functional_call(term, state, (density, now, self.grid))
        if not isinstance(change, Tensor) or change.shape not in (density.shape, density.shape[1:]):
            raise InputError(
                f"{type(term).__name__}.forward must return a tensor of the density's shape, {tuple(density.shape)}."
            )
        return change.to(f.dtype).expand_as(density).reshape(f.shape)


def _rounding(like: Tensor) -> float:
    """Return a generous bound on the rounding error of a whole run, for a quantity near 1."""
    return math.sqrt(torch.finfo(like.dtype).eps)


def _leak(name: str, amount: str) -> InputError:
    return InputError(
        f"{name} changes the total mass by {amount}, but people neither appear nor vanish. Make its values "
        "sum to zero over the cells: return the difference of a flux that is zero at both ends, or subtract "
        "density * change.sum(-1, keepdim=True) * grid.dx."
    )
