"""How sure the kernel is, and which distances the data cannot see."""

import math
import re
from dataclasses import replace

import numpy as np
import torch
from torch.nn.utils.parametrize import ParametrizationList

from ....dynamics.terms import LinearTerm
from ....kernels.parametrized import public_path, shown_value
from ...crowding import crowding_warning
from ..clock import Clock
from ..likelihoods.base import Doubt
from ..model import COMPROMISE, NOISE, PACE, Model, has_free_weights, report_edges, term_name
from ..records import Fitted, Intervals
from ..robust import LEVEL
from ..search.jobs import Jobs
from ..search.parameters import per_entry
from ..shape import contradicted
from .bootstrap import bootstrap_limits, resampling_unit
from .grid_error import network_on_grid, refitted_on_finer_grid
from .linearised import LinearisedFit
from .profile import Profile

# Beyond this many heights of the kernel the linearisation says nothing, since a fast rate's effect levels off.
FARTHEST = 20


def find_intervals(
    result: Fitted,
    bootstrap: int,
    resample: str | None,
    jobs: Jobs,
    level: float = LEVEL,
    edges: list[float] | None = None,
) -> tuple[Intervals, list[Doubt]]:
    """The intervals, and any reason to distrust them."""
    # The kernel stays free within each bin that is asked for, or a wide one would seem better known than it is.
    reported = report_edges(result.kernel, result.data)
    edges = edges or reported
    cuts, averaging = _common_bins(edges, reported)
    profile = Profile(result, cuts)
    own, names = profile.own, _single_numbers(profile.own)
    bins, numbers = len(averaging), tuple(names.values())

    def estimates(model: Model) -> np.ndarray:
        """Return the values of the bins, the single numbers and the pull."""
        averages = model.solver.kernel.averages(edges).tolist()
        pull = replace(result, solver=model.solver).pull
        return np.r_[averages, [model.vector()[column] for column in numbers], pull]

    values = estimates(own.model)
    # The bins stand in for a network's weights when its terms get their limits.
    free = own.bin_columns if has_free_weights(result.kernel) else own.parameter_columns
    inexact = np.r_[np.ones(bins), [name == COMPROMISE for name in names], 1]
    numerical = result.likelihood.numerical_error(own.model, result.data) * np.abs(values) * inexact
    # A jump is smoothed over the neighbouring steps of its profile, and may lie anywhere within those.
    for place in bins + np.flatnonzero(np.isin(numbers, own.columns_of(*result.likelihood.jumps))):
        numerical[place] += 2 * result.likelihood.resolution(result.data, values[place])
    # Twice the cells remove half of an error of first order, as that at a jump in θ is.
    if gridded := profile.grid_error > 0 or network_on_grid(result):
        numerical += 2 * np.abs(estimates(refitted_on_finer_grid(result)) - values)
    allowance = np.outer([-1, 1], numerical)
    bias = averaging @ result.likelihood.possible_bias(own.model, result.data, cuts)
    allowance[:, :bins] -= [bias.clip(min=0), bias.clip(max=0)]

    def limits(level: float) -> np.ndarray:
        """(2, values), for the bins, the single numbers and the pull."""
        averages = profile.average_limits(averaging, level)
        others = profile.limits(numbers, free, level), profile.rate_limits(LinearisedFit.pull, level)
        return _hull(values, np.column_stack([averages, *others])) + allowance

    usual = limits(LEVEL)  # whether a bin is determined is judged at the usual level, whichever is asked for
    asked, method, failed = usual if level == LEVEL else limits(level), "profile", 0
    if bootstrap or resample:
        unit = resampling_unit(result.data, result.likelihood, bootstrap, resample, level)
        drawn, failed = bootstrap_limits(result, edges, list(numbers), bootstrap, unit, level, jobs)
        # The refits stay near the fit's own noise, μ and weights, and share the error of its grid.
        # Where any of that matters, the profile still counts.
        biased = has_free_weights(result.kernel) or gridded
        method = f"bootstrap of {unit}"
        asked = _hull(values, drawn, *[asked] * (biased or len(profile.pieces + profile.assumed) > 1))

    seen = result.likelihood.visible(own.model, result.data, cuts)
    visible = averaging @ ~seen == 0
    unbounded, determined = _judged(own, edges, values[:bins], usual[:, :bins], visible)
    single = {
        name: _as_shown(own, names[name], values[place], asked[:, place])
        for place, name in enumerate(names, bins)
    }
    variance = single.pop(NOISE, None)
    compromise = single.pop(COMPROMISE, None) or _with_limits(result.compromise, [])
    found = Intervals(
        method=method,
        edges=edges,
        values=values[:bins].tolist(),
        lower=np.where(visible, asked[0, :bins].clip(min=0), 0.0).tolist(),
        upper=np.where(unbounded, math.inf, asked[1, :bins]).tolist(),
        determined=determined.tolist(),
        parameters=single,
        scatter=own.scatter,
        p_value=max(piece.p_value() for piece in (own, *profile.assumed)),
        level=level,
        response_noise=_noise_limits(result, variance),
        compromise=compromise | {"lower": max(compromise["lower"], 0.0)},
        pull=_with_limits(result.pull, asked[:, -1].clip(min=0).tolist()),
        p_flat=profile.p_flat(np.flatnonzero(seen)),
    )
    rough = failed > (1 - level) / 2 * bootstrap  # fewer cannot move a limit far
    return found, [("unconverged draws", {"failed": failed, "draws": bootstrap})] if rough else []


def _common_bins(asked: list[float], reported: list[float]) -> tuple[list[float], np.ndarray]:
    """Return the edges of both, and the matrix that averages their bins over each one that was asked for."""
    cuts = sorted([*asked, *(edge for edge in reported if not np.isclose(edge, asked, 1e-6, 0).any())])
    overlap = np.diff(np.clip(cuts, np.c_[asked[:-1]], np.c_[asked[1:]]))
    return cuts, overlap / overlap.sum(1, keepdims=True)


def _judged(
    own: LinearisedFit, edges: list[float], values: np.ndarray, limits: np.ndarray, visible: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """For each bin, whether it has no upper limit, and whether it is determined.

    It is determined if it is known to within the kernel's own height, or to within one meeting over the whole
    series, and what people were seen to do does not contradict it.
    """
    data = own.result.data
    # The longer arm counts, since an interval that zero cuts short is no more precise.
    margin = np.abs(limits - values).max(0)
    height = max(float(limits[0][visible].max(initial=0)), 1 / own.scales.horizon)
    unbounded = ~visible | (margin > FARTHEST * height) | (limits[1] >= own.scales.ceiling)
    crowded = own.result.likelihood.fitted_to != "moves" and bool(crowding_warning(data))
    doubted = contradicted(data, edges, values, *limits) | crowded
    return unbounded, ~unbounded & (margin <= height) & ~doubted


def _hull(values: np.ndarray, *limits: np.ndarray) -> np.ndarray:
    """(2, values), the narrowest limits that hold all of these."""
    ends = np.vstack([values, *limits])
    return np.stack([ends.min(0), ends.max(0)])


def _with_limits(value: float, ends: list[float]) -> dict[str, float]:
    return {"value": float(value), "lower": float(min([value, *ends])), "upper": float(max([value, *ends]))}


def _noise_limits(result: Fitted, variance: dict[str, float] | None) -> dict[str, float]:
    """The SD with its limits: from those of the `variance` if that was fitted, else over what is thought possible."""
    if variance is not None:
        return {name: math.sqrt(value) for name, value in variance.items()}
    return _with_limits(result.response_noise, [math.sqrt(result._response.most)] if result._response else [])


def _as_shown(own: LinearisedFit, column: int, value: float, limits: np.ndarray) -> dict[str, float]:
    """A number with its limits. A parametrized one is fitted as it is stored, and reported as its module shows it."""
    group = next(group for group in own.groups if group["path"] == per_entry(own.groups, "path")[column])
    ends = (limits if group["signed"] else limits.clip(min=0)).tolist()
    if isinstance(owner := group["owner"], Clock):
        unit = owner.units[1 + own.columns_of(PACE).index(column)].item()
        value, *ends = (unit * pace for pace in (value, *ends))
    elif isinstance(owner, ParametrizationList) and owner.is_tensor:
        # The points between the ends count too, since the map need not be monotone.
        inside = np.linspace(ends[0], ends[1], 33).tolist() if np.isfinite(ends).all() else ends
        value, *ends = (
            shown_value(owner, torch.tensor(x, dtype=torch.float64)).item() for x in (value, *inside)
        )
    return _with_limits(value, ends)


def _single_numbers(own: LinearisedFit) -> dict[str, int]:
    """The column of each parameter that is one number: "bound" or "rate" for the kernel, "resets" and so on."""
    names, model = {}, own.model
    for group in own.groups:
        path, columns = group["path"], own.columns_of(group["path"])
        part, name = re.fullmatch(
            r"(solver\.kernel|solver\.terms\.\d+|\w+)\.(.*)", public_path(path)
        ).groups()  # type: ignore[union-attr]
        owner = model.get_submodule(part)
        if path in (NOISE, COMPROMISE):
            names[path] = columns[0]
        elif owner is model.clock:
            names |= {f"pace of step {step}": column for step, column in enumerate(columns, 2)}
        elif owner in (model.response, model.revision):
            names |= {owner.reported[name]: columns[0]} if name in owner.reported else {}  # type: ignore[index, operator]
        elif group["params"][0].ndim or has_free_weights(owner):
            continue
        elif owner is model.solver.kernel:
            names[name] = columns[0]
        else:
            first = isinstance(owner, LinearTerm) and name == next(iter(owner._units))
            names[term_name(owner) if first else f"{term_name(owner)} {name}"] = columns[0]
    return names
