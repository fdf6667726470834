"""A fit in words and rows, for the terminal, a notebook and the page alike."""

from html import escape
from typing import Self

import pandas as pd

from ..._support.devices import on_host
from ..._support.messages import option, printable
from ...dynamics.compromise import HALFWAY
from ...dynamics.terms import LinearTerm
from ..inference.model import COMPROMISE, report_edges, term_name
from ..inference.records import Fitted
from . import advice, observed
from .numbers import distances, interval, number, time_unit

NOISE_ROW, COMPROMISE_ROW = "response noise (SD)", "compromise (μ)"


class Summary(str):
    """The text that the command prints. It shows as that text at a prompt, and as tables in a notebook."""

    _html: str

    @on_host
    def __new__(cls, result: Fitted, with_observed: bool = True) -> Self:
        seen = observed.sentences(result.observed) if with_observed else []
        weights = observed.weights_table(result.data, result.observed) if with_observed else None
        blocks: list[list[str] | pd.DataFrame] = [
            [verdict(result)],
            [observed.TITLE, *(f"- {text}" for text in seen)] if seen else [],
            [] if weights is None else weights,
            ["What the fit and its checks found:", *(f"- {text}" for text in result.check.findings)]
            if result.check and result.check.findings
            else [],
        ]
        if not result._saw_nothing:
            warnings = [f"Warning: {text}" for text in result.warnings]
            blocks += [[title(result)], *tables(result), [meaning(result), status(result), *warnings]]
        parts = [_as_text_and_html(block) for block in blocks if len(block)]
        self = super().__new__(cls, printable("\n\n".join(text for text, _ in parts)))
        self._html = "\n".join([f"<strong>{parts[0][1]}</strong>", *(html for _, html in parts[1:])])
        return self

    def __reduce__(self) -> tuple[type, tuple[str]]:
        return str, (str(self),)

    def __repr__(self) -> str:
        return str(self)

    def _repr_html_(self) -> str:
        return self._html


def verdict(result: Fitted) -> str:
    """The conclusion in one sentence."""
    if result._saw_nothing:
        return advice.NOTHING_SHOWN
    if not result.converged:
        return "The fit did not converge, so do not rely on this kernel."
    return (
        result.check.verdict
        if result.check
        else "The fit converged. It has not been checked against held-out data."
    )


def title(result: Fitted) -> str:
    """What θ is, as a heading for its table."""
    if result.likelihood.fitted_to == "moves":
        return f"The kernel θ (the weight on an opinion at that distance, per {time_unit(result.data)}):"
    return f"The kernel θ, per {time_unit(result.data)} (among people at that distance, one has 2θ meetings):"


def tables(result: Fitted) -> list[pd.DataFrame]:
    """The kernel's bins, then the single numbers if there are any. Every cell is text."""
    limits = interval_header(result)
    headers = (["distance", "θ", limits, "determined"], ["parameter", "value", limits])
    parts = zip(headers, (_kernel_rows(result), _parameter_rows(result)))
    return [pd.DataFrame(rows, columns=header[: len(rows[0])]) for header, rows in parts if rows]


def meaning(result: Fitted) -> str:
    """What the numbers in the tables mean, and take for granted."""
    rate = f"the rate, per {time_unit(result.data)},"
    if result.likelihood.fitted_to == "moves":
        return f"The pull is {rate} at which such people would close the gap to their mean, if they met each other."
    texts = [f"The pull is about {rate} at which meetings close a person's gap to their group's mean."]
    if result.compromise == HALFWAY and not result._model.fits(COMPROMISE):
        cure = option("compromise", "fit")
        texts.append(
            f"θ and the pull assume that two who meet move halfway. If they move less, θ is larger; see {cure}."
        )
    if result.pace and not may_be_zero(result):
        texts.append(
            f"Rates are the first step's. Forecasts assume the last step's pace, {result.pace[-1]:.2g} times that."
        )
    return " ".join(texts)


def status(result: Fitted) -> str:
    """How the optimizer ended."""
    ending = "converged" if result.converged else "stopped without converging"
    what = "moves" if result.likelihood.fitted_to == "moves" else "shares"
    return (
        f"The fit {ending} after {len(result.losses)} steps: {result.reason}. The loss on the {what} is "
        f"{result.loss:.3g}."
    )


def may_be_zero(result: Fitted) -> bool:
    """Whether nobody may meet at all, in which case nothing says how far or when meetings move people."""
    pull = result.intervals and result.intervals.pull
    return (pull["lower"] if pull else result.pull) <= 1e-9 * result._scales.rate


def interval_header(result: Fitted) -> str:
    return f"{100 * (result.intervals.level if result.intervals else 0.95):g}% interval"


def number_rows(numbers: dict[str, dict[str, float]]) -> list[tuple[str, ...]]:
    """The name, the value and the interval of each."""
    return [
        (name, number(one["value"]), interval(one["lower"], one["upper"])) for name, one in numbers.items()
    ]


def _as_text_and_html(block: list[str] | pd.DataFrame) -> tuple[str, str]:
    if isinstance(block, pd.DataFrame):
        return block.to_string(index=False, col_space=12), block.to_html(index=False)
    return "\n".join(block), "\n".join(f"<p>{escape(text)}</p>" for text in block)


def _kernel_rows(result: Fitted) -> list[tuple[str, ...]]:
    """One row for each bin. Without intervals it has only the first two columns."""
    found, rows, rounding = result.intervals, [], 1e-9 * result._scales.rate
    edges = found.edges if found else report_edges(result.kernel, result.data)
    for k, value in enumerate(result.kernel.averages(edges).tolist()):
        more = (
            (interval(found.lower[k], found.upper[k]), "yes" if found.determined[k] else "no")
            if found
            else ()
        )
        rows.append(
            (distances(result.data, *edges[k : k + 2]), number(value if value > rounding else 0), *more)
        )
    return rows


def _parameter_rows(result: Fitted) -> list[tuple[str, ...]]:
    """One row for each single number of the kernel, the terms, the other ways of moving and the answers."""
    if found := result.intervals:
        limits = {
            "pull": found.pull,
            COMPROMISE_ROW: found.compromise,
            **found.parameters,
            NOISE_ROW: found.response_noise,
        }
        usual = {COMPROMISE_ROW: HALFWAY, NOISE_ROW: 0}
        rows = number_rows(
            {
                name: one
                for name, one in limits.items()
                if one and not one["lower"] == one["upper"] == usual.get(name)
            }
        )
    else:
        values = {"pull": result.pull} | (
            {COMPROMISE_ROW: result.compromise} if result.compromise != HALFWAY else {}
        )
        values |= {
            term_name(term): term.strength.item() for term in result.terms if isinstance(term, LinearTerm)
        }
        if (revision := result._revision) is not None:
            values |= {label: getattr(revision, name).item() for name, label in revision.reported.items()}
        values |= {f"pace of step {step}": pace for step, pace in enumerate(result.pace[1:], 2)}
        values |= {NOISE_ROW: result.response_noise} if result.response_noise else {}
        rows = [(name, number(value)) for name, value in values.items()]
    undefined = ("pace", *[COMPROMISE_ROW] * result._model.fits(COMPROMISE)) if may_be_zero(result) else ()
    return [row for row in rows if not row[0].startswith(undefined)]
