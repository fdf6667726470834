"""Answers measured from the first wave of their own population: the log and standard axes."""

import numpy as np
import pandas as pd

from ...._support.messages import InputError, option
from ....training.data.relative_axis import RelativeAxis
from ..wording import counted, listed, quoted, span

# For normal answers these turn the median and the mean absolute deviation into the SD.
_MEDIAN_TO_SD, _MEAN_TO_SD = 1.4826, 1.2533
_REACH = 6  # in typical distances from the median, which for normal answers is 4 SDs
_BOUNDS = {"log": (1e-6, 25.0), "standard": (2.0, 10.0)}


def relative(rows: pd.DataFrame, kind: str, notes: list[str]) -> tuple[pd.DataFrame, RelativeAxis]:
    """`rows` with each value, and whatever was shown, moved to its place on the axis, and the axis."""
    mass = pd.Series(1.0, rows.index)
    for name in ("people", "weight", "amount"):
        mass = mass * rows.get(name, 1.0)
    given = rows["value"].notna() & (mass > 0)
    if not given.any():
        raise InputError(
            f"No answer has a count or weight above zero. Check {option.count} and {option.weight}."
        )
    first = given & (
        rows["time"] == rows["time"].where(given).groupby(rows["population"], observed=True).transform("min")
    )
    names, population = rows["population"].cat.categories, rows["population"].cat.codes.to_numpy()
    centres, spreads = np.full((2, len(names)), np.nan)
    values, weights = rows["value"][first].to_numpy(), mass[first].to_numpy()
    for place, own in pd.Series(values).groupby(population[first]).indices.items():
        centres[place] = _median(values[own], weights[own])
        distances = abs(values[own] - centres[place])
        # Where more than half give one answer, the median distance from it is zero.
        by_median = _MEDIAN_TO_SD * _median(distances, weights[own])
        spreads[place] = by_median or _MEAN_TO_SD * np.average(distances, weights=weights[own])
    unfit = centres <= 0 if kind == "log" else spreads == 0
    why = "whose first wave has a median of 0" if kind == "log" else "whose first answers are all the same"
    if unfit[np.isfinite(centres)].all():
        other = option("axis", "standard" if kind == "log" else "linear")
        raise InputError(
            f"A {kind} axis has no place for {quoted(names[unfit][0])}, {why}. Give {other} instead."
        )
    if unfit.any():
        notes.append(f"Dropped {counted(int(unfit.sum()), 'population')} {why}: {listed(names[unfit])}.")
        centres[unfit] = np.nan
    moved = ["value", *rows.filter(regex="shown|truth")]
    raw, centre = rows[moved].to_numpy(), centres[population, None]
    with np.errstate(all="ignore"):
        places = np.log(raw / centre) if kind == "log" else (raw - centre) / spreads[population, None]
    counts = given.to_numpy() & ~unfit[population]
    farthest = float(np.clip(_reach(places[:, 0], counts, first.to_numpy()) or 1.0, *_BOUNDS[kind]))
    seen = places[counts & ~first.to_numpy(), 1:].ravel()
    needed = min(_reach(seen, ~np.isnan(seen), ~np.isnan(seen)), _BOUNDS[kind][1]) * (1 - 1e-9)
    # Advice may lie beyond every answer, and cutting it off would inflate its weight.
    while (axis := RelativeAxis._reaching(kind, farthest)).reach < needed:
        farthest *= 1.01
    of = f"the median of its population's first wave ({span(np.nanmin(centres), np.nanmax(centres))})"
    reach = axis.describe_distance(axis.reach)
    if kind == "log":
        notes.append(f"The axis is the natural logarithm of an answer over {of}, up to {reach} more or less.")
    else:
        notes.append(f"The axis is an answer's distance from {of} in robust SDs, up to {reach} either way.")
    far = counts[:, None] & (abs(places) > axis.reach * (1 + 1e-9))
    if far[:, 1:].any():
        notes.append(
            f"Moved {counted(int(far[:, 1:].sum()), 'shown opinion')} from beyond the axis to its ends."
        )
    if (beyond := far[:, 0]).any():
        people = rows.get("people", rows.get("amount"))[beyond].sum()
        outliers = counted(round(people), "far outlier") if people >= 1 else "the far outliers"
        zeros = ", zeros among them," if kind == "log" and (raw[beyond, 0] == 0).any() else ""
        notes.append(f"Put {outliers}{zeros} in the end intervals.")
    rows = rows.assign(**dict(zip(moved, places.clip(-axis.reach, axis.reach).T)))[~unfit[population]]
    return rows.assign(population=rows["population"].cat.remove_categories(names[unfit])), axis


def _median(values: np.ndarray, weights: np.ndarray) -> float:
    """The weighted median, half-way between two values that have exactly half of the weight on each side."""
    order = values.argsort()
    below = weights[order].cumsum() / weights.sum()
    return float(values[order][np.searchsorted(below, [0.5 - 1e-9, 0.5 + 1e-9])].mean())


def _reach(places: np.ndarray, counts: np.ndarray, first: np.ndarray) -> float:
    """As far as the answers go, but not so far that a few outliers crowd the rest into the middle."""
    away = counts & np.isfinite(places) & (places != 0)
    if not away.any():
        return 0.0
    typical = max(np.median(abs(places[part])) for part in (away, away & first) if part.any())
    return float(min(abs(places[away]).max(), _REACH * typical))
