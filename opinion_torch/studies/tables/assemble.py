"""From the long form to `Observations`."""

from dataclasses import replace
from datetime import timedelta

import numpy as np
import pandas as pd

from ..._support.messages import InputError, option
from ...training.data.calendar import DAYS_PER_UNIT, Calendar
from ...training.data.observations import Observations
from ..crowding import crowded_populations, crowding_cure, crowding_warning
from .following import follow
from .layouts.tally import LongForm
from .limits import check_limit
from .times.dates import EPOCH
from .wording import counted, listed, span


def assemble(
    long: LongForm, time_unit: str | None, notes: list[str]
) -> tuple[Observations, pd.Categorical | None]:
    """Observations of every population that has at least two waves, and its people's arms if groups stay whole."""
    rows = _changing(long.frame, notes)
    groups = rows.groupby("population", observed=True)
    population = groups.ngroup().to_numpy()
    wave, cut = (groups[name].rank(method="dense").to_numpy(int) - 1 for name in ("time", "threshold"))
    shape = (groups.ngroups, int(wave.max()) + 1, int(cut.max()) + 1)
    check_limit("shares", shape[0] * shape[1] * shape[2])
    shares, thresholds = np.full(shape, np.nan), np.full(shape[::2], np.nan)
    times, sizes = np.full(shape[:2], np.nan), np.full(shape[:2], np.nan)
    shares[population, wave, cut] = rows["share"]
    thresholds[population, cut] = rows["threshold"]
    times[population, wave] = rows["time"]
    np.fmax.at(sizes, (population, wave), rows["size"].to_numpy())
    calendar = _calendar(times, time_unit) if long.dated else None
    if calendar:
        times = (times - np.nanmin(times)) / (86_400 * DAYS_PER_UNIT[calendar.unit])
    data = Observations.from_shares(
        shares,
        times,
        thresholds,
        scale=long.scale,
        sizes=None if np.isnan(sizes).all() else sizes,
        populations=list(groups.size().index),
    )
    answers = long.answers if long.answers and len(long.answers) == shape[2] + 1 else None
    people = arms = None
    if long.persons is not None:
        waves = rows[["population", "time"]].assign(group=population, wave=wave).drop_duplicates()
        people, arms = follow(long.persons, waves, notes)
    return replace(data, answers=answers, calendar=calendar, people=people, axis=long.axis), arms


def _changing(rows: pd.DataFrame, notes: list[str]) -> pd.DataFrame:
    waves = rows.groupby("population", observed=False)["time"].nunique()
    if not (waves > 1).any():
        found = "no wave with answers" if rows.empty else "one wave only"
        each = " for each population" if len(waves) > 1 else ""
        dropped = "".join(f" {note}" for note in notes if note.startswith("Dropped"))
        raise InputError(
            f"The table has {found}{each}, but change needs at least two. "
            f"Check {option.time}, {option.population} and {option.where}.{dropped}"
        )
    for few, reason in enumerate(["no answers", "one wave only"]):
        if names := list(waves.index[waves == few]):
            notes.append(f"Dropped {counted(len(names), 'population')} with {reason}: {listed(names)}.")
    return rows[rows["population"].isin(waves.index[waves > 1])]


def _calendar(seconds: np.ndarray, unit: str | None) -> Calendar:
    """Time from the first date. The default unit is the longest that fits in the usual gap between waves."""
    gap = np.nanmedian(np.diff(seconds)) / 86_400
    # The 10% of slack lets February count as a month.
    fitting = [name for name, days in DAYS_PER_UNIT.items() if 0.9 * days <= gap]
    return Calendar(EPOCH + timedelta(seconds=np.nanmin(seconds)), unit or (fitting or ["day"])[-1])


def summary(data: Observations, fixed_scale: bool) -> list[str]:
    """What was found, and whether the intervals can show it."""
    notes = _found(data)
    if warning := crowding_warning(data):
        notes.append(warning)
    elif not fixed_scale and (cure := crowding_cure(data)) and (names := crowded_populations(data)):
        notes.append(f"Nearly all answers of {listed(names, 5)} fall into one interval{cure}.")
    return notes


def _found(data: Observations) -> list[str]:
    times = data.times[data.times.isfinite()]
    first, last = float(times.min()), float(times.max())
    if data.calendar:
        period = f"from {data.calendar.label(first)} to {data.calendar.label(last)}"
        unit = f"Time is in {data.calendar.unit}s since {data.calendar.label(0)}; {option.time_unit} changes the unit."
    else:
        period = f"at times {span(first, last, '.10g')}"
        unit = "The time unit is that of the table's numbers."
    waves = span(int(data.waves.min()), int(data.waves.max()))
    axis = f"on an axis from {data.scale[0]:g} to {data.scale[1]:g}"
    notes = [
        f"Found {counted(len(data.populations), 'population')} ({listed(data.populations, 5)}) with {waves} "
        f"waves {period}.",
        unit,
        f"Found {len(data.answers)} answers {axis}: {listed(data.answers)}."
        if data.answers
        else f"The populations have thresholds of their own, {axis}.",
    ]
    if data.sizes is None:
        return [*notes, f"The number of respondents is unknown; {option.size} gives it."]
    sizes = data.sizes[data.sizes.isfinite()]
    notes.append(f"The effective size of a wave is {span(float(sizes.min()), float(sizes.max()), ',.0f')}.")
    if sizes.median() < 5:
        notes.append(
            f"Most waves have under 5 people. Check {option.time}, {option.population} and {option.count}."
        )
    return notes
