"""Forward sensitivities say how the densities move with each parameter, in one pass through time."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import cast

import torch
from torch import Tensor

from .._support.derivatives import outside_inference_mode
from .._support.messages import InputError
from .._support.tensors import ArrayLike
from .backends import choose_backend
from .directions import Directions, base_tangents, parameter_directions, trainable
from .directions import parameter_jacobian as parameter_jacobian
from .equation import Inputs, inputs_of
from .reference import DistanceOperator
from .solver import ForwardSolver
from .stepping import plan_steps


def linearize(
    solver: ForwardSolver,
    f0: Tensor,
    times: ArrayLike,
    thresholds: ArrayLike | Callable[[Tensor], Tensor],
    *,
    base: Tensor | None = None,
    extra_weights: Tensor | None = None,
    f0_directions: Tensor | None = None,
    base_directions: Tensor | None = None,
    in_times: bool = False,
    start: ArrayLike = 0.0,
) -> tuple[Tensor, Tensor]:
    """Return the shares (populations, times, thresholds) under one θ(r), and their derivatives along one more axis.

    That axis runs over the entries of the trainable parameters in the order of `solver.parameters()`, then
    over `extra_weights` (directions, cells), which are changes to the kernel's grid weights, then over
    `f0_directions` (directions, populations, cells), along which `base` moves by `base_directions` if they are
    given. `in_times` adds a last entry: the derivative of each output in its own time.

    In place of `thresholds` may stand a readout: any linear map from (populations, ..., cells) to
    (populations, ..., k).
    """
    if torch.is_inference_mode_enabled():
        with outside_inference_mode(), torch.no_grad():
            moves = {
                "extra_weights": extra_weights,
                "f0_directions": f0_directions,
                "base_directions": base_directions,
            }
            return linearize(
                solver, f0, times, thresholds, base=base, in_times=in_times, start=start, **moves
            )
    grid, kernel, f0 = solver.grid, solver.kernel, solver.kernel._tensor(f0)
    readout = thresholds if callable(thresholds) else partial(grid.cdf, thresholds=thresholds)
    base = solver._base(base, f0)
    with torch.no_grad():
        equation = solver._equation(base, start)
        backend, schedule = choose_backend(solver, f0), plan_steps(solver, equation, f0, times)
    pair_rates, compromise = cast(DistanceOperator, equation.operator)
    if extra_weights is not None:  # They may reach beyond the kernel's own support.
        pair_rates = torch.nn.functional.pad(pair_rates, (0, grid.cells - pair_rates.shape[1]))
        equation = equation._replace(operator=DistanceOperator(pair_rates, compromise))

    learned = parameter_directions(solver, equation, base, pair_rates.shape[1])
    groups = [directions.tangents for directions in learned]
    if extra_weights is not None:
        groups.append({"pair_rates": 2 * grid.dx * kernel._tensor(extra_weights)})
    if f0_directions is not None:
        groups.append({"f0": kernel._tensor(f0_directions)})
        if base_directions is not None and equation.source is not None:
            groups[-1] |= base_tangents(solver, base, kernel._tensor(base_directions))
    if in_times:
        schedule = schedule._replace(time_shift=f0.new_zeros(schedule.remainder.shape))
        groups.append({"time_shift": f0.new_ones(1, *schedule.remainder.shape)})

    tangents = _stack(groups, inputs_of(equation, f0, schedule))
    density, derivative = backend.sensitivities(equation, f0, schedule, tangents)
    if equation.own is not None:
        equation.own.check_run(f0, density, schedule.times, schedule.step)
        if not derivative.isfinite().all():
            raise InputError(
                "A term has an infinite or NaN derivative. Check it for a root or a logarithm of an empty cell."
            )
    return readout(density), _by_parameter(readout(derivative).transpose(2, 3), learned, trainable(solver))


def _stack(groups: list[Inputs], inputs: Inputs) -> Inputs:
    """Stack all directions along one axis, with zeros for the inputs that a direction leaves alone."""
    counts = [_count(group) for group in groups]
    stacked, first = {"f0": inputs["f0"].new_zeros(sum(counts), *inputs["f0"].shape)}, 0
    for group, count in zip(groups, counts):
        for name, tangent in group.items():
            if name not in stacked:
                stacked[name] = tangent.new_zeros(sum(counts), *inputs[name].shape)
            stacked[name][first : first + count] = tangent.detach().reshape(count, *inputs[name].shape)
        first += count
    return stacked


def _by_parameter(jacobian: Tensor, learned: list[Directions], parameters: Sequence[Tensor]) -> Tensor:
    """Turn the first columns, one for each `learned` direction, into one for each entry of `parameters`."""
    order = [id(parameter) for directions in learned for parameter in directions.parameters]
    if order == list(map(id, parameters)) and all(directions.chain is None for directions in learned):
        return jacobian
    columns = {id(one): jacobian.new_zeros(*jacobian.shape[:-1], one.numel()) for one in parameters}
    for directions in learned:
        count = _count(directions.tangents)
        block, jacobian = jacobian[..., :count], jacobian[..., count:]
        if directions.chain is not None:
            block = block @ directions.chain.to(block)
        for one, part in zip(
            directions.parameters, block.split([p.numel() for p in directions.parameters], -1)
        ):
            columns[id(one)] += part
    return torch.cat([*columns.values(), jacobian], dim=-1)


def _count(group: Inputs) -> int:
    return len(next(iter(group.values())))
