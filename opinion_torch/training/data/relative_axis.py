"""Opinion axes on which each population is measured from its own first wave."""

import math
from dataclasses import asdict, dataclass
from typing import Any

from ..._support.messages import InputError

KINDS = ("log", "standard")


@dataclass(frozen=True)
class RelativeAxis:
    """An axis from -`reach` to `reach`, whose 0 is the median of a population's first wave.

    Attributes:
        kind: "log" for ln(answer / median), or "standard" for (answer - median) / robust SD.
        reach: where the axis ends. Answers beyond it were moved to it.
    """

    kind: str
    reach: float

    def __post_init__(self) -> None:
        if self.kind not in KINDS or not 0 < self.reach < math.inf:
            raise InputError(f"An axis is log or standard and has a positive reach, which {self} does not.")

    @classmethod
    def _reaching(cls, kind: str, distance: float) -> "RelativeAxis":
        """The axis that ends at the round ratio, or the round number of SDs, nearest to `distance`."""
        return cls(kind, _rounded(kind, distance))

    def default_edges(self) -> list[float]:
        """Bins of distance with round edges. The last is the widest, because few pairs are far apart."""
        inner = {_rounded(self.kind, self.reach * quarters / 4) for quarters in (1, 2, 3)}
        return [0.0, *sorted(inner), 2 * self.reach]

    @property
    def distance_unit(self) -> str:
        """The unit of distance, for the label of a plot."""
        return "natural log of the ratio of two answers" if self.kind == "log" else "SDs of the first wave"

    def describe_distance(self, distance: float) -> str:
        """A distance in words: "2 times" on a log axis, and "1.5 SD" on a standard one."""
        if self.kind == "standard":
            return f"{distance:.3g} SD"
        ratio = math.exp(min(distance, 700))
        # A ratio near 1 is told by its excess, which three digits of the ratio itself would lose.
        shown = 1 + float(f"{ratio - 1:.2g}") if ratio < 2 else float(f"{ratio:.3g}")
        return f"{shown:,.12g} times"

    def _to_json(self) -> dict[str, Any]:
        return asdict(self)

    @classmethod
    def _from_json(cls, stored: dict[str, Any]) -> "RelativeAxis":
        return cls(stored["kind"], float(stored["reach"]))


def _rounded(kind: str, distance: float) -> float:
    if kind == "standard":
        return max(1, round(2 * distance)) / 2
    excess = math.expm1(distance)
    return math.log1p(float(f"{excess:.1g}")) if excess < 1 else math.log(float(f"{1 + excess:.1g}"))
