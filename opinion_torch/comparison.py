"""The arms of an experiment side by side: is the pull stronger in one than in another?"""

import itertools
import json
import math
import os
from collections.abc import Mapping
from dataclasses import dataclass, replace
from html import escape
from pathlib import Path
from typing import Any

import pandas as pd

from ._devices import with_plain_torch_state
from ._files import write_atomically
from ._messages import InputError, option
from .data.observations import Observations
from .inference import summary
from .inference.analyze import analyze
from .inference.diagnostics.warnings import fewer_bins
from .inference.result import FitResult
from .inference.uncertainty.intervals import intervals
from .storage.writing import strict


@dataclass(frozen=True, repr=False)
class Comparison:
    """Print it for a summary. `plot_kernel` and `write_report` take it too.

    Attributes:
        results: each arm's fit, by name.
        pull: `value`, `lower` and `upper` for each arm.
        differences: the same for each pair of arms, with the names `a` and `b`, as a minus b.
    """

    results: dict[str, FitResult]
    pull: dict[str, dict[str, float]]
    differences: list[dict[str, Any]]

    def save(self, folder: str | os.PathLike, *, overwrite: bool = False) -> Path:
        """Write the pulls and their differences to `comparison.json` in the folder, and return its path."""
        path = Path(folder) / "comparison.json"
        if path.exists() and not overwrite:
            raise FileExistsError(f"{path} already exists. Save elsewhere, or pass overwrite=True.")
        write_atomically(
            path, json.dumps(strict({"pull": self.pull, "differences": self.differences}), indent=1) + "\n"
        )
        return path

    def _conclusions(self) -> list[str]:
        texts = []
        for one in self.differences:
            stronger, weaker = (one["a"], one["b"]) if one["value"] > 0 else (one["b"], one["a"])
            if not all(self.results[name].converged for name in (stronger, weaker)):
                texts.append(
                    f"A fit did not converge, so do not rely on the difference of {stronger} and {weaker}."
                )
            elif one["lower"] > 0 or one["upper"] < 0:
                texts.append(f"People draw together faster in {stronger} than in {weaker}.")
            else:
                texts.append(f"The pull does not differ clearly between {stronger} and {weaker}.")
        return texts

    def _tables(self) -> list[pd.DataFrame]:
        # The stronger arm comes first, as it does in the conclusions.
        ordered = (
            one if one["value"] >= 0 else _difference(one["b"], one["a"], self.pull)
            for one in self.differences
        )
        differences = {f"{one['a']} − {one['b']}": one for one in ordered}
        header = summary.interval_header(next(iter(self.results.values())))
        return [
            pd.DataFrame(summary.number_rows(rows), columns=[first, second, header])
            for first, second, rows in (("arm", "pull", self.pull), ("arms", "difference", differences))
        ]

    def _reading(self) -> list[str]:
        """How to read the tables."""
        texts = [
            "The difference is the experiment's answer. Each arm's verdict takes no account of the other arms."
        ]
        if any(result.pace for result in self.results.values()):
            texts.append(
                f"The pulls are those of the first step; {option('pace', 'steady')} averages over all steps."
            )
        for name, result in self.results.items():
            texts += [f"{name}: {text}" for text in fewer_bins(result, result.intervals or intervals(result))]
        return texts

    def _notes(self) -> list[str]:
        return self._reading() + [
            text
            for name, result in self.results.items()
            for text in (
                f"{name}: {summary.verdict(result)}",
                *(f"Warning for {name}: {text}" for text in result.warnings),
            )
        ]

    def __repr__(self) -> str:
        tables = [table.to_string(index=False, col_space=12) for table in self._tables()]
        return "\n\n".join(["\n".join(self._conclusions()), *tables, "\n".join(self._notes())])

    def _repr_html_(self) -> str:
        before, after = (
            [f"<p>{escape(text)}</p>" for text in part] for part in (self._conclusions(), self._notes())
        )
        return "\n".join([*before, *(table.to_html(index=False) for table in self._tables()), *after])


@with_plain_torch_state
def compare(arms: Mapping[str, FitResult | Observations], **options: Any) -> Comparison:
    """Compare the pull between independent arms, such as an experiment and its control.

    Args:
        arms: by name, each a fit, or data that is to be analyzed. `read_arms` gives data on one axis.
        options: for `analyze`.

    Returns:
        A `Comparison`. The limits of a difference combine those of the two pulls, each side on its own
        (Zou and Donner's method), so they hold where a pull is near zero.
    """
    if (
        not isinstance(arms, Mapping)
        or len(arms) < 2
        or not all(isinstance(arm, FitResult | Observations) for arm in arms.values())
    ):
        raise InputError(
            "compare takes a dict of two or more arms by name, each a FitResult or Observations."
        )
    if options and not any(isinstance(arm, Observations) for arm in arms.values()):
        raise InputError(f"{min(options)} has no effect on arms that are already fitted. Leave it out.")
    tables = [arm.data if isinstance(arm, FitResult) else arm for arm in arms.values()]
    if len({data.calendar and data.calendar.unit for data in tables}) > 1:
        raise InputError(
            "The arms measure time in different units, so their rates cannot be compared. Give one time_unit."
        )
    results, pull = {}, {}
    for name, arm in arms.items():
        result = arm if isinstance(arm, FitResult) else analyze(arm, **options)
        found = result.intervals if result.intervals and result.intervals.pull else intervals(result)
        results[str(name)], pull[str(name)] = replace(result, intervals=found), found.pull or {}
    if len({result.intervals and result.intervals.level for result in results.values()}) > 1:
        raise InputError("The arms have intervals of different levels. Give them all the same.")
    return Comparison(results, pull, [_difference(a, b, pull) for a, b in itertools.combinations(pull, 2)])


def _difference(a: str, b: str, pull: dict[str, dict[str, float]]) -> dict[str, Any]:
    below, above = (
        {name: abs(pull[name][side] - pull[name]["value"]) for name in (a, b)} for side in ("lower", "upper")
    )
    value = pull[a]["value"] - pull[b]["value"]
    return {
        "a": a,
        "b": b,
        "value": value,
        "lower": value - math.hypot(below[a], above[b]),
        "upper": value + math.hypot(above[a], below[b]),
    }
