"""From rows that say who answered to `People`."""

import numpy as np
import pandas as pd
import torch

from ..._support.messages import InputError, option
from ...training.data.people import People
from .layouts.rows import WAVE
from .limits import LIMITS
from .wording import counted


def follow(
    answers: pd.DataFrame, waves: pd.DataFrame, notes: list[str]
) -> tuple[People | None, pd.Categorical | None]:
    """Each person's answers, or None if they are too many to hold, and each one's arm where groups stay whole.

    `answers` has population, time, trial, answer, value and people, and maybe weight, id, arm, truth and columns of
    what was shown. `waves` gives the `group` and `wave`, the two indices in `Observations`, of each population
    and time that was kept.
    """
    rows = answers.merge(waves, on=WAVE)
    seen = rows.filter(like="shown")
    trial, width = pd.factorize(rows["trial"])[0], int(waves["wave"].max()) + 1
    each = rows.drop_duplicates("trial")
    # A row with a count stands for that many people, who share any fraction.
    copies = np.ceil(each["people"].to_numpy())
    if copies.sum() * max(width, (width - 1) * seen.shape[1]) > LIMITS["shares"]:
        many = f"{copies.sum():,.0f} of them in {counted(width, 'wave')} are past the limit of {LIMITS['shares']:,}"
        if not seen.empty or "arm" in rows:
            raise InputError(f"People must be followed, but {many} opinions. Keep fewer with {option.where}.")
        notes.append(f"People are not followed one by one: {many} answers.")
        return None, None

    def spread(cells: np.ndarray, none: float) -> np.ndarray:
        table = np.full((len(each), width, *cells.shape[1:]), none)
        table[trial, rows["wave"].to_numpy()] = cells
        return table

    parts = {
        "population": each["group"].to_numpy(np.int64),
        "answers": spread(rows["answer"].to_numpy(), -1),
        "values": spread(rows["value"].to_numpy(), np.nan),
        "weights": spread((rows.get("weight", 1.0) * rows["people"] / copies[trial]).to_numpy(), 0.0),
    }
    if not seen.empty:
        parts["shown"] = _after_the_start(spread(seen.to_numpy(), np.nan), parts["answers"] >= 0, notes)
    if "truth" in rows:
        parts["truth"] = spread(rows["truth"].to_numpy(), np.nan)
        if lacking := (np.isnan(parts["truth"]) & (parts["answers"] >= 0))[:, 1:].sum():
            raise InputError(
                f"{option.truth} is blank for {counted(int(lacking), 'later answer')}. Fill it in, or drop those rows."
            )
    keys = [part.reshape(len(each), -1) for name, part in parts.items() if name != "answers"]
    keys += [each["arm"].cat.codes] if "arm" in each else []
    ids = each["id"].to_numpy() if "id" in each else None
    order, person = _anonymous(np.column_stack(keys), copies.astype(int), ids)
    parts = {name: part[order] for name, part in parts.items()}
    wave_counts = waves.groupby("group").size().to_numpy()
    everywhere = (parts["answers"] >= 0).sum(1) == wave_counts[parts["population"]]
    whose = "person" if person is None else f"trial of {counted(int(person.max()) + 1, 'participant')}"
    notes.append(
        f"Kept the answers of each {whose}: {len(order):,} in all, {everywhere.sum():,} of them in every wave."
    )
    if person is not None and person.max() < parts["population"].max():
        notes.append("An id is one person in all populations. If ids start anew in each, make them unique.")
    parts |= {} if person is None else {"person": person}
    people = People(**{name: torch.from_numpy(part) for name, part in parts.items()})
    return people, pd.Categorical(each["arm"])[order] if "arm" in each else None


def _after_the_start(shown: np.ndarray, answered: np.ndarray, notes: list[str]) -> np.ndarray:
    """`shown` without the first wave, in which nobody has an earlier answer to move from."""
    something, later = ~np.isnan(shown).all(2), answered & (answered.cumsum(1) > 1)
    shift = "A row holds what was seen before its answer. If yours holds what was seen after, move it one wave on."
    if not something.any():
        raise InputError(
            f"Nothing was shown in any row with an answer. Check {option.shown}, {option.missing} and "
            f"{option.where}, or leave out {option.shown}."
        )
    if not (something & later).any():
        raise InputError(
            f"Opinions were shown only before people's first answers, so no move follows them. {shift}"
        )
    if early := int(something[:, 0].sum()):
        notes.append(f"Left out what was shown before {counted(early, 'answer')} of a first wave. {shift}")
    notes.append(
        f"Something was shown before {(something & later).sum():,} of the {later.sum():,} later answers."
    )
    shown[:, 0] = np.nan
    return shown


def _anonymous(
    keys: np.ndarray, copies: np.ndarray, ids: np.ndarray | None
) -> tuple[np.ndarray, np.ndarray | None]:
    """The rows in order, each with its copies, and a number for each one's person if anybody has several.

    Both follow from what the rows hold, so that neither an id nor the table's order can be told from them.
    """
    keys = np.nan_to_num(keys, nan=np.inf, copy=False)
    order = np.lexsort(keys.T[::-1])
    rows = order.repeat(copies[order])
    if ids is None:
        return rows, None
    # The copies of a row that has no id are different people.
    copy = np.arange(len(rows)) - (copies[order].cumsum() - copies[order]).repeat(copies[order])
    who, distinct = pd.factorize(ids[rows] + (ids[rows] < 0) * copy * ids.min())
    if len(distinct) == len(rows):
        return rows, None
    rank = np.r_[0, (keys[order[1:]] != keys[order[:-1]]).any(1).cumsum()].repeat(copies[order])
    # A sum of hashes does not depend on the order of its terms, and people who tie on it are alike.
    marks = np.zeros(len(distinct), np.uint64)
    np.add.at(marks, who, pd.util.hash_array(rank + 1))
    person = marks.argsort().argsort()[who]
    ties = np.lexsort([person, rank])
    return rows[ties], person[ties]
