"""The arms of an experiment side by side: do people draw together more in one than in another?"""

import itertools
import json
import math
import os
from collections.abc import Mapping
from dataclasses import dataclass, replace
from html import escape
from pathlib import Path
from typing import Any

from ..._support.devices import with_plain_torch_state
from ..._support.files import write_atomically
from ..._support.messages import InputError, printable
from ...training.data.observations import Observations
from ..inference.observed.measures import differences, independent_difference
from ..storage.writing import strict
from ..wording import comparison as wording
from .analyze import analyze
from .checks import intervals
from .result import FitResult


@dataclass(frozen=True, repr=False)
class Comparison:
    """The arms of an experiment side by side. Print it for a summary. `plot_kernel` and `write_report` take it too.

    Attributes:
        results: each arm's fit, by name.
        pull: `value`, `lower` and `upper` for each arm. One that was shown nothing has none: its value is NaN.
        differences: the same for each pair of arms, with the names `a` and `b`, as a minus b. Each also has
            the differences in what was observed: `spread_fall` and `gap_closed`, or `weight` where opinions were shown.
    """

    results: dict[str, FitResult]
    pull: dict[str, dict[str, float]]
    differences: list[dict[str, Any]]

    def save(self, folder: str | os.PathLike, *, overwrite: bool = False) -> Path:
        """Write the pulls and the differences to `comparison.json` in the folder, and return its path."""
        path = Path(folder) / "comparison.json"
        if path.exists() and not overwrite:
            raise FileExistsError(f"{path} already exists. Save elsewhere, or pass overwrite=True.")
        document = strict({"pull": self.pull, "differences": self.differences})
        write_atomically(path, json.dumps(document, indent=1) + "\n")
        return path

    def _parts(self) -> tuple[list[str], list[Any], list[str]]:
        """The conclusions, the tables, and how to read those."""
        return (
            wording.conclusions(self.results, self.differences),
            wording.tables(self.results, self.pull, self.differences),
            list(wording.reading(self.results, self.differences)),
        )

    def __repr__(self) -> str:
        conclusions, tables, reading = self._parts()
        texts = [table.to_string(index=False, col_space=12) for table in tables]
        notes = "\n".join([*reading, *wording.verdicts(self.results)])
        return printable("\n\n".join(["\n".join(conclusions), *texts, notes]))

    def _repr_html_(self) -> str:
        conclusions, tables, reading = self._parts()
        before = [f"<p>{escape(text)}</p>" for text in conclusions]
        after = [f"<p>{escape(text)}</p>" for text in (*reading, *wording.verdicts(self.results))]
        return "\n".join([*before, *(table.to_html(index=False) for table in tables), *after])


@with_plain_torch_state
def compare(arms: Mapping[str, FitResult | Observations], **options: Any) -> Comparison:
    """Compare what people did, and the fitted pull, between arms such as an experiment and its control.

    Args:
        arms: by name, each a fit, or data that is to be analyzed. `read_arms` gives data on one axis.
        options: for `analyze`.

    Returns:
        A `Comparison`. The limits of a difference combine those of the two arms, each side on its own (Zou and
        Donner's method). Where `read_arms` kept the groups whole, observed differences are taken within them.
    """
    given = list(arms.values()) if isinstance(arms, Mapping) else []
    if len(given) < 2 or not all(isinstance(arm, FitResult | Observations) for arm in given):
        raise InputError(
            "compare takes a dict of two or more arms by name, each a FitResult or Observations."
        )
    if options and not any(isinstance(arm, Observations) for arm in given):
        raise InputError(f"{min(options)} has no effect on arms that are already fitted. Leave it out.")
    tables = [arm.data if isinstance(arm, FitResult) else arm for arm in given]
    if len({data.calendar and data.calendar.unit for data in tables}) > 1:
        raise InputError(
            "The arms measure time in different units, so their rates cannot be compared. Give one time_unit."
        )
    results, pull = {}, {}
    for name, arm in arms.items():
        result = arm if isinstance(arm, FitResult) else analyze(arm, **options)
        found = result.intervals if result.intervals and result.intervals.pull else intervals(result)
        results[str(name)], pull[str(name)] = replace(result, intervals=found), found.pull or {}
        if result._saw_nothing:
            pull[str(name)] = {"value": math.nan, "lower": -math.inf, "upper": math.inf}
    if len({result.intervals and result.intervals.level for result in results.values()}) > 1:
        raise InputError("The arms have intervals of different levels. Give them all the same.")
    observed = differences([(result.data, result.observed) for result in results.values()])
    pairs = [
        {"a": a, "b": b} | independent_difference(pull[a], pull[b]) | seen
        for (a, b), seen in zip(itertools.combinations(results, 2), observed)
    ]
    return Comparison(results, pull, pairs)
