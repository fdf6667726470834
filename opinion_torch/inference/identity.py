"""What makes two fits the same one, so that a checkpoint serves no other."""

from dataclasses import astuple

from ..data.observations import Observations
from ..dynamics.solver import ForwardSolver
from .methods import Method
from .model import parameter_groups
from .saving import kernel_kind
from .scales import Scales
from .search import Settings


def identity(
    data: Observations, solver: ForwardSolver, settings: Settings, own_method: Method | None
) -> list[object]:
    """Stored checkpoints hold a hash of this, so to change it takes a new checkpoint format."""
    parts: list[object] = [data.shares, data.times, data.thresholds, data.sizes, data.scale]
    parts += [data.initial, data.start, data.panel, astuple(settings), solver.grid.cells, solver.max_step]
    parts += [type(module).__name__ for module in (solver.kernel, *solver.terms)]
    parts += [*solver.state_dict().values(), [parameter.requires_grad for parameter in solver.parameters()]]
    if kernel_kind(solver.kernel) == "custom":  # it may hold numbers that are not in its state
        parts += [f"{weight:.6g}" for weight in solver.kernel.weights(solver.grid).tolist()]
    if own_method is not None and (groups := parameter_groups(solver, Scales.of(data))):
        for group in own_method(groups).param_groups:
            parts += sorted(item for item in group.items() if isinstance(item[1], float | tuple))
    return parts
