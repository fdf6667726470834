"""The layouts of a table, each turned into the one long form."""

import re
from difflib import get_close_matches

import numpy as np
import pandas as pd

from ...._messages import InputError, option
from .. import columns
from ..answers.axis import Axis
from ..answers.coding import code_answers
from ..cells import key, text
from ..limits import check_limit
from ..table import Column, Table
from ..wording import counted, listed, quoted, suggestion
from .cumulative import cumulative_shares
from .tally import WAVE, LongForm, tally, tally_polls

_SHARE_NAME = re.compile(r"%|share|perc|pct|prop")


def long_form(table: Table) -> LongForm:
    """Recognise the layout from the options and the header, and read the table by it."""
    options = table.options
    if options.waves:
        return _column_per_wave(table)
    if table.dated:
        return _tracker(table)
    wide = options.answers and all(map(table.has, options.answers))
    if not options.answer and not options.answers and table.has("threshold"):
        options.refuse("cumulative shares", "count", "weight")
        _describe(table, "cumulative shares")
        return cumulative_shares(table, *_waves(table, aggregated=True))
    if options.answers and not options.answer and (wide or not table.has("answer")):
        return _column_per_answer(table)
    cure = f" Name the answers' column with {option.answer}, or one for each with {option.answers} or {option.waves}."
    table.column(options.answer or "answer", "" if options.answer else cure)
    if not options.weight and (options.count or table.has("count") or table.has("share")):
        return _long_counts(table)
    return _respondents(table)


def _describe(table: Table, layout: str, *used: Column | None) -> None:
    """Note the layout, and any column that was chosen for its name alone."""
    names = [column.name for column in (*columns.population_columns(table), *used) if column]
    source = f" (using {listed(names, 8)})" if names else ""
    table.notes.append(f"Read {counted(len(table), 'row')} as a table with {layout}{source}.")


def _groups(table: Table, *, aggregated: bool) -> pd.DataFrame:
    """The population of each row, after dropping the rows that lack one."""
    for name in [column.name for column in columns.population_columns(table)]:
        column = table.column(name)
        blank = column.each(columns.is_unnamed)
        # Without one of its rows a poll would still add up, but to the wrong shares.
        column.refuse(blank & aggregated, "names no population. Fill in every row, also under merged cells.")
        table.keep(~blank, f"with nothing in {quoted(name)}")
    return pd.DataFrame({"population": columns.populations(table)})


def _waves(table: Table, *, aggregated: bool) -> tuple[pd.DataFrame, bool]:
    """The population and time of each row, and whether the times are dates."""
    rows = _groups(table, aggregated=aggregated)
    cure = (
        ""
        if table.options.time
        else f" Name the column of times with {option.time}, or one for each with {option.waves}."
    )
    column = table.column(table.options.time or "time", cure)
    rows["time"], dated = columns.times(table, column)
    blank = rows["time"].isna().to_numpy()
    column.refuse(blank & aggregated, "is not a time. Fill in every row, also under merged cells.")
    table.keep(~blank, f"with nothing in {quoted(column.name)}")
    return rows[~blank].reset_index(drop=True), dated


def _long_counts(table: Table) -> LongForm:
    options = table.options
    rows, dated = _waves(table, aggregated=True)
    answer = table.column(options.answer or "answer")
    count = table.optional(options.count, "count") or table.column("share")
    size = table.optional(options.size, "size")
    _describe(table, "a row for each answer of each wave", answer, count, size)
    codes, axis = code_answers(table, [answer])
    amounts, percent = columns.amounts(table, [count])
    rows["answer"], rows["amount"] = codes[:, 0], amounts[:, 0]
    # An answer that comes again within a wave, or another size, starts another poll.
    same = [rows[name] for name in WAVE]
    if size:
        rows["size"] = columns.amounts(table, [size])[0][:, 0]
        known = rows.groupby(WAVE, observed=True)["size"]
        rows["size"] = rows["size"].fillna(known.transform("max").where(known.transform("nunique") == 1))
        same.append(rows["size"].fillna(0.0))
    spelling = pd.factorize(answer.each(key, object))[0]
    repeat = rows.groupby([*same, pd.Series(spelling)], observed=True).cumcount()
    rows["poll"] = rows.groupby([*same, repeat], observed=True).ngroup()
    shares = percent or bool(_SHARE_NAME.search(key(count.name)))
    return tally_polls(rows, axis, dated, table.notes, shares=shares)


def _column_per_answer(table: Table) -> LongForm:
    options, layout = table.options, "a column for each answer"
    for name in options.answers:
        table.place(
            name,
            f" If {option.answers} lists the labels in one column, name that column with {option.answer}.",
        )
    options.refuse(f"{layout} (for the people in each poll, give {option.size})", "count", "weight")
    rows, dated = _waves(table, aggregated=False)
    size = table.optional(options.size, "size")
    _describe(table, layout, size)
    amounts, percent = columns.amounts(table, [table.column(name) for name in options.answers])
    rows["poll"] = rows.index
    if size:
        rows["size"] = columns.amounts(table, [size])[0][:, 0]
    rows = _repeat(rows, amounts.shape[1]).assign(amount=amounts.ravel())
    rows["answer"] = np.tile(np.arange(amounts.shape[1]), len(amounts))
    axis = Axis.of_labels(options.answers, options.scale)
    return tally_polls(rows, axis, dated, table.notes, shares=percent or None)


def _respondents(table: Table) -> LongForm:
    layout = "a row for each respondent"
    table.options.refuse(f"{layout} (for counts or shares, give {option.count})", "size")
    rows, dated = _waves(table, aggregated=False)
    answer = table.column(table.options.answer or "answer")
    rows = _with_people(table, rows, layout, answer)
    codes, axis = code_answers(table, [answer])
    return tally(rows.assign(answer=codes[:, 0]), axis, dated, table.notes)


def _column_per_wave(table: Table) -> LongForm:
    options, layout = table.options, "a column for each wave"
    options.refuse(layout, "time", "answer", "size")
    if options.time_unit:
        raise InputError(
            f"{option.time_unit} applies to dates, but {option.waves} are at times 0, 1, 2... Leave it out."
        )
    rows = _with_people(table, _groups(table, aggregated=False), layout)
    codes, axis = code_answers(table, [table.column(name) for name in options.waves])
    rows = _repeat(rows, codes.shape[1]).assign(answer=codes.ravel())
    rows["time"] = np.tile(np.arange(codes.shape[1], dtype=float), len(codes))
    return tally(rows, axis, False, table.notes)


def _with_people(table: Table, rows: pd.DataFrame, layout: str, answer: Column | None = None) -> pd.DataFrame:
    """Add how many people each row stands for, and the weight of each."""
    count = table.optional(table.options.count, "count")
    weight = table.column(table.options.weight) if table.options.weight else None
    _describe(table, layout, answer, count, weight)
    if table.has("weight") and not weight:
        table.notes.append(
            f"The column 'weight' was not used. To weight the answers, give {option('weight', 'weight')}."
        )
    rows["people"] = 1.0
    for name, column in (("people", count), ("weight", weight)):
        if column:
            rows[name] = columns.amounts(table, [column], people=column is count)[0][:, 0]
            if void := int((~(rows[name] > 0)).sum()):
                table.notes.append(f"Dropped {counted(void, 'row')} where {column.name} is blank or zero.")
    return rows


def _tracker(table: Table) -> LongForm:
    options, layout = table.options, "dates across and answers down"
    options.refuse(layout, "count", "weight")
    times, dated = columns.header_times(table)
    place = _label_place(table)
    if not options.answers and len(table.column(place).present()) > 120:
        raise InputError(
            f"The table has too many rows for a tracker. If each is a respondent, give {option.waves}."
        )
    check_limit(
        "distinct answers", len(table.column(place).present()), f"Keep one question with {option.where}."
    )
    _keep_named_rows(table, table.column(place))
    after = [
        text(table.header[at]) for at in range(table.dated[0], len(table.header)) if at not in table.dated
    ]
    if any(after):
        table.notes.append(
            f"Skipped the columns that are not headed by a time: {listed(filter(None, after))}."
        )
    _describe(table, layout)
    groups, is_size = _groups(table, aggregated=True), table.column(place).among([options.size or "size"])
    groups["block"] = groups.groupby(
        ["population", table.column(place).each(key, object)], observed=True
    ).cumcount()
    check_limit("shares", len(groups) * len(times), f"Keep fewer populations with {option.where}.")
    body = table.only(~is_size)
    codes, axis = code_answers(body, [body.column(place)])
    rows, percent = _melt(body, groups[~is_size].assign(answer=codes[:, 0]), times, "amount")
    if is_size.any():
        sizes, _ = _melt(table.only(is_size), groups[is_size], times, "size")
        rows = rows.merge(sizes, how="left", on=[*WAVE, "block", "poll"])
    return tally_polls(rows, axis, dated, table.notes, shares=percent or None)


def _label_place(table: Table) -> int:
    """The column of a tracker that names its rows."""
    if table.options.answer or table.has("answer"):
        return table.place(table.options.answer or "answer")
    taken = {table.place(column.name) for column in columns.population_columns(table)}
    taken |= {table.place(name) for name in table.options.where}
    free = [place for place in range(table.dated[0]) if place not in taken]
    if not free:
        raise InputError("The table has times across its top, but no column of answers before them.")
    return max(reversed(free), key=lambda place: table.column(place).among(table.options.answers).sum())


def _keep_named_rows(table: Table, labels: Column) -> None:
    """Drop the rows of a tracker that hold neither an answer nor the size, such as nets and subheadings."""
    options = table.options
    for name in filter(None, [*options.answers, options.size]):
        if not labels.among([name]).any():
            near = suggestion(name, map(text, labels.present()), "rows")
            raise InputError(f"There is no row {quoted(name)}. {near}{table.hint}")
    wanted = (
        labels.among([*options.answers, options.size or "size"]) if options.answers else ~labels.among([""])
    )
    for cell in labels.present(~wanted & ~labels.among(options.missing)):
        if get_close_matches(key(cell), list(map(key, options.answers)), cutoff=0.85):
            labels.refuse(
                labels.among([text(cell)]),
                f"is nearly one of {option.answers}. Correct it, or list it in {option.missing}.",
            )
    left_out = listed(map(text, labels.present(~wanted)), 6)
    table.keep(wanted, f"named in neither {option.answers} nor {option.size}: {left_out}")


def _melt(table: Table, rows: pd.DataFrame, times: np.ndarray, name: str) -> tuple[pd.DataFrame, bool]:
    """A row for each cell under the dates of a tracker, and whether the cells have percent signs."""
    values, percent = columns.amounts(table, [table.column(place) for place in table.dated])
    cells = _repeat(rows, len(times)).assign(**{name: values.ravel()})
    cells["time"] = np.tile(times, len(rows))
    cells["poll"] = cells["block"] * len(times) + np.tile(np.arange(len(times)), len(rows))
    return cells, percent


def _repeat(rows: pd.DataFrame, times: int) -> pd.DataFrame:
    return rows.take(np.arange(len(rows)).repeat(times)).reset_index(drop=True)
