"""The base class of the solvers. It reads f0, adds the terms, plans the time steps and calls a backend."""

import math
from collections.abc import Iterable
from typing import Any, Self, cast

import torch
from torch import Tensor, nn

from .._support.batches import Batch, common_batch
from .._support.messages import InputError
from .._support.tensors import ArrayLike, as_tensor
from ..grid import Grid, as_density
from ..kernels.base import Kernel
from ..kernels.bounded import project_parts
from ..kernels.common import BaseKernel
from .backends import BACKENDS, choose_backend
from .compiler import outside_compiler, refuse_tracing
from .equation import Equation, Operator
from .own_terms import OwnTerms
from .stepping import plan_steps, refuse_if_too_large
from .terms import LinearTerm, Term, add_up, as_terms
from .times import read_start

SOLVER_OPTIONS = ("backend", "max_step", "max_steps", "max_work")
FIXED = "fixed_"  # This begins the key of a fixed coefficient in a `state_dict`.


class Solver(nn.Module):
    """The base class of the solvers. A subclass turns its kernel into an `Operator`."""

    # This attribute holds the equation's one coefficient beside θ: a number, a tensor, a function or a module.
    _coefficient: str
    _offloaded_to: torch.device | None = None  # The time steps are taken there; see offload.py.
    _refuse_if_too_large = refuse_if_too_large

    def __init__(
        self,
        kernel: BaseKernel,
        grid: Grid,
        coefficient: object,
        terms: Iterable[Term],
        backend: str,
        max_step: float | None,
        max_steps: float,
        max_work: float,
    ) -> None:
        super().__init__()
        if not isinstance(kernel, BaseKernel):
            raise TypeError("kernel must be a Kernel. Subclass Kernel, or wrap a network in NeuralKernel.")
        if backend not in BACKENDS:
            raise InputError(f"backend must be one of {', '.join(BACKENDS)}, not {backend!r}.")
        if max_step is not None and not 0 < max_step < math.inf:
            raise InputError(f"max_step must be a positive time, not {max_step}.")
        if isinstance(coefficient, nn.Module):
            coefficient.to(kernel._like.dtype)
        setattr(self, self._coefficient, coefficient)
        self.kernel, self.grid = cast(Kernel, kernel), grid
        self.terms = nn.ModuleList(as_terms(terms, kernel._like.dtype))
        self.backend, self.max_step, self.max_steps, self.max_work = backend, max_step, max_steps, max_work
        device = kernel._like.device
        if any(tensor.device != device for tensor in (*self.parameters(), *self.buffers())):
            self.to(device)
        for part in kernel.modules():
            if isinstance(part, BaseKernel):
                part._axis = grid.low, grid.high
        self._refuse_if_too_large(populations=1, steps=1)

    def _operator(self) -> tuple[Operator, Batch]:
        """Return the operator at the present parameters, and the batch that they have."""
        raise NotImplementedError

    @outside_compiler
    def forward(
        self, f0: ArrayLike, times: ArrayLike, *, base: ArrayLike | None = None, start: ArrayLike = 0.0
    ) -> Tensor:
        """Return the densities (populations, times, cells), or (times, cells) for a single f0 and a single kernel.

        In a batch, row b of f0 takes kernel b, and a single f0 is shared. With a `GroupKernel`, f0 and the result
        each have an axis of groups after that of the populations.

        Args:
            f0: the densities at t = 0, (populations, cells) or (cells,). A population is one f0 of the paper's set.
            times: any times ≥ 0, as one list or (populations, times).
            base: the densities that `Resets` draws from, if it has none of its own; by default f0.
            start: the time that a `Term` sees at f0, or one for each population. `times` still count from f0.
        """
        refuse_tracing(self)
        f0, populations = self._as_rows(f0, "f0")
        operator, batch = self._operator()
        batch = common_batch(f0=populations, solver=batch)
        f0 = f0 if batch in ((), (len(f0),)) else f0.expand(*batch, -1)
        equation = self._with_terms(operator, self._base(base, f0), start)
        schedule = plan_steps(self, equation, f0, times)
        # This is the time loop: `solve` in reference.py, or its compiled twin in fused/.
        density = choose_backend(self, f0).solve(equation, f0, schedule)
        if equation.own is not None:  # A term that the user wrote may have lost mass or blown up.
            equation.own.check_run(f0, density, schedule.times, schedule.step)
        if self.kernel._groups:
            density = density.unflatten(-1, (self.kernel._groups, -1)).transpose(1, 2).contiguous()
        return density if batch else density[0]

    def project_(self) -> None:
        """Move the parameters that an optimizer took out of their ranges back into them."""
        project_parts(self)

    def _as_rows(self, densities: ArrayLike, name: str) -> tuple[Tensor, Batch]:
        """Check the densities, and return them with a row for each population, and the batch that they came in."""
        like, groups = self.kernel._like, self.kernel._groups
        if like.dtype not in (torch.float32, torch.float64):
            raise InputError(
                f"In {like.dtype} a solver would lose mass to rounding. Use .float() or .double()."
            )
        if not groups:
            rows = as_density(densities, self.grid, name, like)
            return rows if rows.ndim == 2 else rows[None], rows.shape[:-1]
        rows = as_tensor(densities, name, like)
        if rows.ndim not in (2, 3) or rows.shape[-2] != groups:
            raise InputError(
                f"{name} must have shape (groups, cells) or (populations, groups, cells), with {groups} groups, "
                f"not {tuple(rows.shape)}."
            )
        checked = as_density(rows.flatten(0, -2), self.grid, name, like)
        return checked.reshape(-1, groups * rows.shape[-1]), rows.shape[:-2]

    def _base(self, base: ArrayLike | None, f0: Tensor) -> Tensor:
        """Return the densities that `Resets` draws from, in the shape of the rows f0: `base`, or else f0 itself."""
        if base is None:
            return f0
        base = self._as_rows(base, "base")[0]
        if len(base) not in (1, len(f0)):
            raise InputError(f"base has {len(base)} densities, but f0 has {len(f0)}.")
        return base.expand_as(f0)

    def _equation(self, base: Tensor, start: ArrayLike = 0.0) -> Equation:
        """Discretize the equation at the present parameters."""
        return self._with_terms(self._operator()[0], base, start)

    def _with_terms(self, operator: Operator, base: Tensor, start: ArrayLike) -> Equation:
        """Add the terms, which act on each group alike. The built-in ones add up to A·f + b."""
        terms, bands, source = cast(list[Term], list(self.terms)), None, None
        for term in terms:
            term._check()
        if linear := [term for term in terms if isinstance(term, LinearTerm)]:
            bands, source = add_up(linear, self.grid, base.reshape(-1, self.grid.cells))
            bands, source = bands.repeat(1, 1, self.kernel._groups or 1), source.reshape(base.shape)
        own = self._own_terms()
        return Equation(
            operator, bands, source, OwnTerms.of(own, self.grid, read_start(start, base)) if own else None
        )

    def _own_terms(self) -> list[Term]:
        """Return the terms that the user wrote, which have no matrix form."""
        return [term for term in cast(Iterable[Term], self.terms) if not isinstance(term, LinearTerm)]

    def _save_to_state_dict(self, state: dict[str, Any], prefix: str, *others: Any) -> None:
        """Also save a coefficient that is fixed, and so is no parameter."""
        super()._save_to_state_dict(state, prefix, *others)
        if self._has_fixed_coefficient:
            fixed = as_tensor(getattr(self, self._coefficient), self._coefficient)
            state[f"{prefix}{FIXED}{self._coefficient}"] = fixed.to(self.kernel._like.device, copy=True)

    def _load_from_state_dict(self, state: dict[str, Any], prefix: str, *others: Any) -> None:
        """Take over a fixed coefficient. A state of an earlier release has none, and leaves it as it is."""
        key = f"{prefix}{FIXED}{self._coefficient}"
        if self._has_fixed_coefficient and key in state:
            fixed = state.pop(key)
            setattr(self, self._coefficient, fixed.clone() if fixed.ndim else fixed.item())
        super()._load_from_state_dict(state, prefix, *others)

    @property
    def _has_fixed_coefficient(self) -> bool:
        value = getattr(self, self._coefficient)
        return not (
            callable(value) or isinstance(value, nn.Parameter) or getattr(value, "requires_grad", False)
        )

    def _offload(self, device: torch.device | None = None) -> Self:
        """Move to the host, but go on taking the time steps on `device`: by default, where they are taken now."""
        device = device or self._offloaded_to or self.kernel._like.device
        self._offloaded_to = None if device.type == "cpu" else device
        return self.cpu()

    def _gather(self) -> Self:
        """Undo `_offload`, so that all of it lies on the device."""
        device = vars(self).pop("_offloaded_to", None)
        return self if device is None else self.to(device)
