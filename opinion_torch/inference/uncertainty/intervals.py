"""How sure the kernel is, and which distances the data cannot see."""

import math
import re
import warnings
from concurrent.futures import Executor

import numpy as np
import torch
from torch.nn.utils.parametrize import ParametrizationList

from ..._devices import with_plain_torch_state
from ..._messages import InputError
from ...data.crowding import crowding_warning
from ...dynamics.terms import LinearTerm
from ...kernels.parametrized import public_path, shown_value
from ..likelihoods.densities import spanned
from ..model import COMPROMISE, NOISE, has_free_weights, term_name
from ..records import Fitted, FitWarning, Intervals
from ..search.jobs import Jobs
from ..search.parameters import per_entry
from .bootstrap import bootstrap_limits, resampling_unit
from .linearised import USUAL_LEVEL, LinearisedFit
from .nuisance import (
    compromise_limits,
    is_approximate,
    noise_limits,
    other_fits,
    trades_against_noise,
    within_answers,
)

FARTHEST = (
    20  # heights of the kernel; beyond, the linearisation says nothing, since a fast rate's effect levels off
)


@with_plain_torch_state
def intervals(
    result: Fitted,
    *,
    level: float = 0.95,
    bootstrap: int = 0,
    resample: str | None = None,
    executor: Executor | None = None,
) -> Intervals:
    """Intervals for the kernel in bins of distance, and for single-number parameters.

    By default they are profile intervals under θ ≥ 0, from the fit's linearisation. Each bin may move
    up or down on its own, whatever the kind of kernel, and a penalty does not narrow them.

    Args:
        result: a `FitResult`.
        level: the share of such intervals that should hold the true value.
        bootstrap: the number of refits, to use percentile intervals in their place. 200 is usual.
        resample: "populations" or "respondents". By default populations, if there are at least eight
            or the data is a panel.
        executor: runs the refits.

    Returns:
        `Intervals`, with `values`, `lower`, `upper` and `determined` for each bin. `result` is left as it is.

    Example:
        >>> import opinion_torch as ot
        >>> solver = ot.ForwardSolver(ot.PiecewiseConstantKernel([0, 10], [0.3]), ot.Grid(0, 10, 40))
        >>> data = ot.simulate_survey(solver, solver.grid.uniform(), range(4), range(1, 10), size=5000)
        >>> found = ot.intervals(ot.fit(data, ot.PiecewiseConstantKernel([0, 10])), level=0.99)
        >>> found.lower[0] < 0.3 < found.upper[0], found.determined
        (True, [True])
    """
    if not 0 < level < 1:
        raise InputError(f"level must be a fraction between 0 and 1, such as 0.95, not {level:g}.")
    found, doubts = find_intervals(result, bootstrap, resample, Jobs(executor), float(level))
    for text in doubts:
        warnings.warn(text, FitWarning, stacklevel=3)
    return found


def find_intervals(
    result: Fitted, bootstrap: int, resample: str | None, jobs: Jobs, level: float = USUAL_LEVEL
) -> tuple[Intervals, list[str]]:
    """The intervals, and reasons to distrust them."""
    local = LinearisedFit(result)
    bins, scales, names = len(local.edges) - 1, local.scales, _single_numbers(local)
    columns = local.bin_columns[:bins] + list(names.values())
    values = (local.point * local.scale)[columns]
    others = other_fits(result, local)

    allowance = np.array([[-1], [1]]) * result.likelihood.form_error * is_approximate(result)

    def limits(fits: list[LinearisedFit], level: float) -> np.ndarray:
        # The bins stand in for a network's weights when its terms get their limits.
        free = local.bin_columns if has_free_weights(result.kernel) else local.parameter_columns
        each = [
            np.hstack(
                [fit.limits(columns[:bins], fit.bin_columns, level), fit.limits(columns[bins:], free, level)]
            )
            for fit in fits
        ]
        return _hull(values, *each) + allowance * np.abs(values) * np.isin(
            columns, local.bins + local.columns_of(COMPROMISE)
        )

    usual = limits([local, *others], USUAL_LEVEL)
    asked = usual if level == USUAL_LEVEL else limits([local, *others], level)
    seen = spanned(result.data, local.edges).numpy()
    # The longer arm, because an interval that zero cuts short is no more precise for that.
    margin = np.abs(usual - values).max(0)[:bins]
    # Determined: known to within the kernel's own height, or to within one meeting over the whole series.
    height = max(float(usual[0, :bins][seen].max(initial=0)), 1 / scales.horizon)
    unbounded = ~seen | (margin > FARTHEST * height) | (usual[1, :bins] >= scales.ceiling)
    determined = ~unbounded & (margin <= height)
    determined &= not crowding_warning(result.data)
    if result._response is not None:
        determined &= ~(trades_against_noise(local, margin, height) | within_answers(local))

    method, doubts = "profile", []
    pulls = [fit.pull_limits(level) + allowance[:, 0] * result.pull for fit in (local, *others)]
    if bootstrap or resample:
        unit = resampling_unit(result.data, result.likelihood, bootstrap, resample, level)
        drawn, failed = bootstrap_limits(result, local.edges, columns[bins:], bootstrap, unit, level, jobs)
        # Its refits stay near the fit's own noise, so the fits at other noises still count.
        method, asked = f"bootstrap of {unit}", _hull(values, drawn[:, :-1], limits(others, level))
        pulls[0] = drawn[:, -1]
        if failed > (1 - level) / 2 * bootstrap:  # fewer cannot move a limit far
            doubts = [
                f"{failed} of {bootstrap} bootstrap refits did not converge, so the intervals are rough."
            ]
    numbers = {
        name: _as_shown(local, names[name], float(values[place]), asked[:, place].tolist())
        for place, name in enumerate(names, bins)
    }
    variance = numbers.pop(NOISE, None)
    compromise = numbers.pop(COMPROMISE, None) or _with_limits(result.compromise, [])
    if COMPROMISE in result._profiles:  # its derivative vanishes at ½, so a tangent is no guide to it
        compromise = _with_limits(result.compromise, compromise_limits(result, local, level))
    pull = _with_limits(result.pull, np.concatenate(pulls).clip(min=0).tolist())
    found = Intervals(
        method=method,
        edges=local.edges,
        values=values[:bins].tolist(),
        lower=np.where(seen, asked[0, :bins].clip(min=0), 0.0).tolist(),
        upper=np.where(unbounded, math.inf, asked[1, :bins]).tolist(),
        determined=determined.tolist(),
        parameters=numbers,
        scatter=local.quadratic(local.error_models[0], local.bin_columns)[1].ratio
        if local.error_models[0].counted
        else None,
        p_value=local.p_value(),
        level=level,
        response_noise=noise_limits(result, variance),
        compromise=compromise,
        pull=pull,
        p_flat=max(fit.p_flat(seen) for fit in (local, *others)),
    )
    return found, doubts


def _hull(values: np.ndarray, *limits: np.ndarray) -> np.ndarray:
    """(2, values), the narrowest limits that hold all of these."""
    ends = np.vstack([values, *limits])
    return np.stack([ends.min(0), ends.max(0)])


def _with_limits(value: float, ends: list[float]) -> dict[str, float]:
    return {"value": value, "lower": float(min([value, *ends])), "upper": float(max([value, *ends]))}


def _as_shown(local: LinearisedFit, column: int, value: float, ends: list[float]) -> dict[str, float]:
    """A parametrized number is fitted as it is stored, and reported as its module shows it."""
    chain = per_entry(local.groups, "path")[column].rpartition(".")[0]
    if isinstance(owner := local.result._model.get_submodule(chain), ParametrizationList) and owner.is_tensor:
        # The points between the ends count too, since the map need not be monotone.
        inside = np.linspace(ends[0], ends[1], 33).tolist() if np.isfinite(ends).all() else ends
        value, *ends = (
            shown_value(owner, torch.tensor(x, dtype=torch.float64)).item() for x in (value, *inside)
        )
    return _with_limits(value, ends)


def _single_numbers(local: LinearisedFit) -> dict[str, int]:
    """The column of each parameter that is one number: "bound" or "rate" for the kernel, "resets" and so on."""
    names, solver = {}, local.result.solver
    for group in local.groups:
        path, columns = group["path"], local.columns_of(group["path"])
        part, name = re.fullmatch(
            r"(solver\.kernel|solver\.terms\.\d+|\w+)\.(.*)", public_path(path)
        ).groups()  # type: ignore[union-attr]
        owner = local.result._model.get_submodule(part)
        if path in (NOISE, COMPROMISE):
            names[path] = columns[0]
        elif part == "clock":
            names |= {f"pace of step {step}": column for step, column in enumerate(columns, 2)}
        elif part in ("response", "revision") or group["params"][0].ndim or has_free_weights(owner):
            continue
        elif owner is solver.kernel:
            names[name] = columns[0]
        else:
            first = isinstance(owner, LinearTerm) and name == next(iter(owner._units))
            names[term_name(owner) if first else f"{term_name(owner)} {name}"] = columns[0]
    return names
