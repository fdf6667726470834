"""A fit in words and rows, for the terminal, a notebook and the page alike."""

import math
from html import escape
from typing import Self

import pandas as pd

from .._devices import on_host
from .._messages import option
from ..data.observations import Observations
from ..dynamics.compromise import HALFWAY
from ..dynamics.terms import LinearTerm
from .model import report_edges, term_name
from .records import Fitted
from .scales import Scales

NOISE, COMPROMISE = "response noise (SD)", "compromise (μ)"


class Summary(str):
    """The text that the command prints. It shows as that text at a prompt, and as tables in a notebook."""

    _html: str

    @on_host
    def __new__(cls, result: Fitted) -> Self:
        lead = [verdict(result), *(f"- {text}" for text in (result.check.findings if result.check else []))]
        title = f"The kernel θ, per {time_unit(result.data)} (among people at that distance, one has 2θ meetings):"
        end = [*assumptions(result), status(result), *(f"Warning: {text}" for text in result.warnings)]
        texts = [table.to_string(index=False, col_space=12) for table in tables(result)]
        self = super().__new__(cls, "\n\n".join(["\n".join(lead), title, *texts, "\n".join(end)]))
        before, after = ([f"<p>{escape(text)}</p>" for text in part] for part in ([*lead, title], end))
        middle = [table.to_html(index=False) for table in tables(result)]
        self._html = "\n".join([f"<strong>{before[0]}</strong>", *before[1:], *middle, *after])
        return self

    def __reduce__(self) -> tuple[type, tuple[str]]:
        return str, (str(self),)

    def __repr__(self) -> str:
        return str(self)

    def _repr_html_(self) -> str:
        return self._html


def tables(result: Fitted) -> list[pd.DataFrame]:
    """The kernel's bins, then the single numbers if there are any. Every cell is text."""
    interval = interval_header(result)
    headers = (["distance", "θ", interval, "determined"], ["parameter", "value", interval])
    parts = zip(headers, (_kernel_rows(result), _parameter_rows(result)))
    return [pd.DataFrame(rows, columns=header[: len(rows[0])]) for header, rows in parts if rows]


def time_unit(data: Observations, plural: bool = False) -> str:
    """What rates are per."""
    if data.calendar is None:
        return "units of time" if plural else "unit of time"
    return data.calendar.unit + "s" * plural


def verdict(result: Fitted) -> str:
    """The conclusion in one sentence."""
    if not result.converged:
        return "The fit did not converge, so do not rely on this kernel."
    return (
        result.check.verdict
        if result.check
        else "The fit converged. It has not been checked against held-out data."
    )


def assumptions(result: Fitted) -> list[str]:
    """What the numbers in the tables mean, and take for granted."""
    rate = f"the rate, per {time_unit(result.data)},"
    texts = [f"The pull is about {rate} at which a person closes the gap to their group's mean."]
    if result.compromise == HALFWAY and not result._model.fits("solver.compromise"):
        cure = option("compromise", "fit")
        texts.append(
            f"θ and the pull assume that two who meet move halfway. If they move less, θ is larger; see {cure}."
        )
    if result.pace:
        texts.append(
            f"Rates are the first step's. Forecasts assume the last step's pace, {result.pace[-1]:.2g} times that."
        )
    return [" ".join(texts)]


def status(result: Fitted) -> str:
    """How the optimizer ended."""
    ending = "converged" if result.converged else "stopped without converging"
    loss = f"The loss on the shares is {result.loss:.3g}."
    return f"The fit {ending} after {len(result.losses)} steps: {result.reason}. {loss}"


def _kernel_rows(result: Fitted) -> list[tuple[str, ...]]:
    """One for each bin. Without intervals, only the first two columns."""
    edges, found = report_edges(result.kernel, result.data), result.intervals
    rows, rounding = [], 1e-9 * Scales.of(result.data).rate
    for k, value in enumerate(result.kernel.averages(edges).tolist()):
        more = (
            (_range(found.lower[k], found.upper[k]), "yes" if found.determined[k] else "no") if found else ()
        )
        rows.append(
            (
                _distances(result.data, edges[k], edges[k + 1]),
                _number(value if value > rounding else 0),
                *more,
            )
        )
    return rows


def _parameter_rows(result: Fitted) -> list[tuple[str, ...]]:
    """One for each single-number parameter of the kernel, the terms and the answers."""
    found = result.intervals
    if found is None:
        values = {"pull": result.pull} | (
            {COMPROMISE: result.compromise} if result.compromise != HALFWAY else {}
        )
        values |= {
            term_name(term): term.strength.item() for term in result.terms if isinstance(term, LinearTerm)
        }
        values |= {f"pace of step {step}": pace for step, pace in enumerate(result.pace[1:], 2)}
        values |= {NOISE: result.response_noise} if result.response_noise else {}
        return [(name, _number(value)) for name, value in values.items()]
    rows = {"pull": found.pull, COMPROMISE: found.compromise, **found.parameters, NOISE: found.response_noise}
    usual = {COMPROMISE: HALFWAY, NOISE: 0}
    return number_rows(
        {
            name: one
            for name, one in rows.items()
            if one and not one["lower"] == one["upper"] == usual.get(name)
        }
    )


def number_rows(numbers: dict[str, dict[str, float]]) -> list[tuple[str, ...]]:
    """The name, the value and the interval of each."""
    return [
        (name, _number(one["value"]), _range(one["lower"], one["upper"])) for name, one in numbers.items()
    ]


def interval_header(result: Fitted) -> str:
    return f"{100 * (result.intervals.level if result.intervals else 0.95):g}% interval"


def _distances(data: Observations, low: float, high: float) -> str:
    if data.axis is None:
        return _range(low, high)
    return f"{data.axis.describe_distance(low).rpartition(' ')[0]} to {data.axis.describe_distance(high)}"


def _number(value: float) -> str:
    return f"{float(f'{value:.3g}'):g}"


def _range(low: float, high: float) -> str:
    if math.isinf(high):
        return "any value" if math.isinf(low) else f"{_number(low)} or more"
    return f"up to {_number(high)}" if math.isinf(low) else f"{_number(low)} to {_number(high)}"
