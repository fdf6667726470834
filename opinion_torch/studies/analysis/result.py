"""What a fit returns."""

import os
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import pandas as pd

from ..._support.tensors import ArrayLike
from ...dynamics.terms import Term
from ...kernels.base import Kernel
from ..forecast import forecast
from ..inference.records import Fitted
from ..storage import reading, writing
from ..wording.summary import Summary


@dataclass(eq=False, kw_only=True)
class FitResult(Fitted):
    """The fitted model, and how the fit went. Print it for a summary.

    Attributes:
        solver: holds the fitted kernel and terms, and the grid.
        data: what it was fitted to.
        initial: (populations, cells), the densities that the fitted runs start from.
        loss: the paper's loss, without weights or penalty; or `move_loss`, where opinions were shown.
        converged, reason: whether the fit ended at a minimum, and why it stopped.
        losses: the loss after each step, through all stages.
        warnings: reasons to distrust the fit, one sentence each.
        settings: the choices that shaped it.
        likelihood: the kind of survey that the data was taken for. Print it; its members are internal.
        observed: what people did, measured without the model, as `observe` gives it.
        intervals, validation, check: filled in by `analyze`, else None.
        provenance: the versions of the software, and the command if there was one.
    """

    def forecast(self, times: ArrayLike, *, level: float = 0.9, size: float | None = None) -> pd.DataFrame:
        """Each answer's share in a new poll at `times`, predicted from each population's latest wave.

        Args:
            times: numbers, or dates if the table had dates.
            level: the probability that the band holds the poll's share.
            size: the respondents of that poll; by default as many as in the latest wave.

        Returns:
            A table with the columns population, time, answer, share, lower and upper. If the pace was
            free, the last step's is assumed, and `attrs["pace"]` holds it.
        """
        return forecast(self, times, level, size)

    def save(self, folder: str | os.PathLike, *, overwrite: bool = False) -> Path:
        """Write `result.json` into the folder, for `load_result`, and return its path."""
        return writing.save(self, Path(folder), overwrite)

    def summary(self) -> str:
        """The verdict, its reasons, the kernel's table and the warnings, as the command prints them."""
        return Summary(self)

    def __str__(self) -> str:
        return self.summary()

    def _repr_html_(self) -> str:
        return Summary(self)._repr_html_()


def load_result(
    path: str | os.PathLike, kernel: Kernel | None = None, *, terms: Sequence[Term] = ()
) -> FitResult:
    """Open a saved run from its folder or its `result.json`. No code is read from the file.

    Args:
        kernel: for a kernel or network of your own, a new instance. The saved values are loaded into it.
        terms: likewise, a new instance of each term of your own.
    """
    return FitResult(**vars(reading.load(Path(path), kernel, terms)))


class Interrupted(KeyboardInterrupt):
    """Ctrl-C stopped a fit. `result` holds the best found so far."""

    def __init__(self, result: FitResult) -> None:
        super().__init__("the best fit so far is in this exception's .result")
        self.result = result
