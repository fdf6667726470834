"""The arm of each row, and whether arms are populations of their own or kinds of people in whole groups."""

import re
from collections.abc import Sequence

import numpy as np
import pandas as pd

from ..._support.messages import InputError, option
from .cells import is_blank, is_number, key, text
from .limits import check_limit
from .persons import person_ids
from .populations import crossed, distinct_names, is_unnamed, population_columns, population_names
from .table import Column, Table
from .times.column import time_column
from .where import conditions
from .wording import counted, listed, quoted, words

_CONDITION = re.compile(
    r"arms?|cond(itions?)?|treat(ed|ments?)?|controls?|ctrl|placebo|intervention|experiment(al)?"
)


def plan_arms(table: Table) -> None:
    """Settle which compared columns set populations apart. If that leaves arms in one group, groups stay whole."""
    if not table.arm_names():
        raise InputError("Name the column whose values are to be compared.")
    groups, columns = population_columns(table), _compared(table)
    check_limit("arms", len(arms_of(table).categories))
    apart = {column.name: reason for column in columns if (reason := _why_apart(table, column))}
    units = [*groups, *(column for column in columns if column.name in apart)] if groups else []
    rest = [column for column in columns if column.name not in apart]
    mixed = _varies(table, units, rest)
    if mixed and not table.options.shown and _ids_start_anew(table, units, rest):
        mixed = False
        apart |= {c.name: ("an id occurs in two arms", "give each person one id and one arm") for c in rest}
    others = [group for group in groups if key(group.name) not in map(key, table.arm_names())]
    for column in columns:
        if column.name in apart and _varies(table, others, [column]):
            why, cure = apart[column.name]
            table.notes.append(
                f"Groups of one name are separate populations for each value of {quoted(column.name)}, since "
                f"{why}. To keep them whole and compare kinds of people within them, {cure}."
            )
    if mixed:
        table.notes.append(
            f"The groups stay whole, and the arms are compared within them. If groups are numbered anew in each "
            f"arm, name {listed(column.name for column in rest)} in {option.population} too."
        )
    table.whole = mixed or bool(table.options.shown)
    table.apart = tuple(column.name for column in columns if column.name in apart or not table.whole)
    for name in (column.name for column in columns):
        _leave_out_blanks(table, table.column(name))


def _why_apart(table: Table, column: Column) -> tuple[str, str] | None:
    """Why a compared column sets populations apart, if it does, and what would keep the groups whole."""
    options = table.options
    if not options.followed or options.panel is False:
        return "people are not followed", f"follow them with {option.waves} or {option.person}"
    if key(column.name) in map(key, population_names(table)):
        return f"{option.population} names that column", "leave it out there"
    for name in () if options.shown else (column.name, *sorted(map(text, column.present()))):
        if any(map(_CONDITION.fullmatch, words(name))):
            return f"{quoted(name)} suggests an experimental condition", "rename that"
    return None


def arms_of(table: Table) -> pd.Categorical:
    """The arm of each row, or NaN."""
    columns = _compared(table)
    (codes, parts), known = crossed(table, columns), ~_in_no_arm(table, columns)
    names, used = np.full(len(parts), None), np.unique(codes[known])
    names[used] = distinct_names([parts[code] for code in used], "arms")
    return pd.Categorical(np.where(known, names[codes], np.array(None)))


def _compared(table: Table) -> list[Column]:
    columns = [table.column(name) for name in table.arm_names()]
    for column in columns:
        check_limit("populations", len(column.present()), "The compared column must name arms, not people.")
    return columns


def _in_no_arm(table: Table, columns: Sequence[Column]) -> np.ndarray:
    """The rows with a blank, or a sign for no value that is not meant as a name, in one of these columns."""
    blank = np.zeros(len(table), bool)
    for column in columns:
        meant = [v for c, values, kept in conditions(table) if kept and c.name == column.name for v in values]
        names = [text(cell) for cell in column.cells if not is_blank(cell)]
        meant += ["NA"] * all(re.fullmatch("[A-Z]{2}", name) for name in names) + ["-"] * ("+" in names)
        blank |= column.each(is_unnamed) | (column.each(is_blank) & ~column.among(meant))
    return blank


def _leave_out_blanks(table: Table, column: Column) -> None:
    blank, empty = _in_no_arm(table, [column]), column.each(is_unnamed)
    signs = listed(sorted({text(cell) for cell in column.present(blank & ~empty)}))
    cure = f". If {signs} is an arm, name all arms with {option.where}" if signs else ""
    if column.name in table.apart:
        # Empty cells are left to the layout, since in a table of counts they are an error.
        table.keep(~blank | empty, f"with {signs} in {quoted(column.name)}{cure}")
    elif blank.any():
        rows = counted(int(blank.sum()), "row")
        table.notes.append(f"Kept {rows} with no value in {quoted(column.name)}, which names no arm{cure}.")


def _placed(table: Table, groups: Sequence[Column], columns: Sequence[Column]) -> pd.DataFrame:
    """A number for the group and the arm of each row that has both."""
    known = ~_in_no_arm(table, columns) & ~np.any([group.each(is_unnamed) for group in groups], axis=0)
    return pd.DataFrame({"group": crossed(table, groups)[0], "arm": crossed(table, columns)[0]})[known]


def _varies(table: Table, groups: Sequence[Column], columns: Sequence[Column]) -> bool:
    if not groups or not columns:
        return False
    return bool(_placed(table, groups, columns).drop_duplicates()["group"].duplicated().any())


def _ids_start_anew(table: Table, groups: Sequence[Column], columns: Sequence[Column]) -> bool:
    """Whether an id occurs in two arms of one group, other than by changing its value between two waves."""
    if not table.options.person:
        return False
    rows = _placed(table, groups, columns)
    rows["id"] = person_ids(table)[rows.index]
    rows["time"] = 0 if table.options.waves else time_column(table).each(key, object)[rows.index]
    rows = rows[rows.groupby(["group", "id"])["arm"].transform("nunique") > 1].drop_duplicates()
    at_once = rows.duplicated(["group", "id", "time"]).any()
    in_turn = rows.duplicated(["group", "id", "arm"], keep=False).all()  # with several waves in each arm
    return not rows.empty and bool(at_once or in_turn)


def check_kinds_of_answer(table: Table) -> None:
    """Refuse arms of which some answer in words and others in numbers, since one axis cannot hold both."""
    options = table.options
    answers = [table.column(name) for name in options.answer_names() if table.has(name)]
    given = [~column.each(is_blank) & ~column.among(options.missing) for column in answers]
    if not any((rows & ~column.among(options.answers)).any() for column, rows in zip(answers, given)):
        return
    numeric = np.any([rows & column.each(is_number) for column, rows in zip(answers, given)], axis=0)
    for column in _compared(table):
        known = np.any(given, axis=0) & ~_in_no_arm(table, [column])
        kinds = pd.Series(numeric[known]).groupby(column.each(text, object)[known]).any()
        if kinds.any() and not kinds.all():
            arm = str(kinds.idxmin())
            alone = " and compare nothing, as one arm is left" * (len(kinds) == 2)
            raise InputError(
                f"The arm {quoted(arm)} answers in words and {quoted(str(kinds.idxmax()))} in numbers, but arms "
                f"must share one axis. Give {option('where', f'{column.name}!={arm}')} to leave it out{alone}. To "
                f"read it on its own, keep it with {option.where} and list its words in {option.answers}."
            ) from None
