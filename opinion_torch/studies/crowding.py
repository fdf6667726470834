"""Answers that fall almost wholly into one interval, so that the thresholds cannot see them move."""

import numpy as np

from .._support.messages import option
from ..training.data.observations import Observations

_MOST = 0.8  # of all answers, in one of five or more intervals
_MOST_OF_FEW = 0.95  # in one of three or four, where a large majority is ordinary
_FIRST_WAVE_SLACK = 0.1
_FEWEST_ANSWERS = 6  # fewer may share an interval by chance


def crowding_warning(data: Observations) -> str:
    """A warning if one interval holds nearly all answers, overall or in half of the populations, or else ""."""
    masses, people = _masses(data)
    crowded = crowded_populations(data)
    shared = np.array_equal(data.thresholds, data.thresholds[:1].expand_as(data.thresholds))
    overall = _crowding(data, masses.sum(0, keepdims=True), people.sum(keepdims=True))[0] if shared else 0
    if len(crowded) < len(data.populations) and 2 * len(crowded) >= len(data.populations):
        found = f"In {len(crowded):,} of the {len(data.populations):,} populations, nearly all answers fall"
    elif overall:
        found = f"{overall:.0%} of the answers fall"
    elif len(crowded) == len(data.populations):
        found = "In each population, nearly all answers fall"
    else:
        return ""
    return f"{found} into one interval, which hides how opinions move{crowding_cure(data)}."


def crowded_populations(data: Observations) -> list[str]:
    """The populations that have nearly all their answers in one interval."""
    return [name for name, share in zip(data.populations, _crowding(data, *_masses(data))) if share]


def crowding_cure(data: Observations) -> str:
    """The end of a sentence that offers another axis, unless the answers are the points of a fixed scale."""
    if data.axis or (data.answers and not all(" to " in label for label in data.answers)):
        return ""
    skewed = f"{option('axis', 'log')} for skewed amounts, or " if data.scale[0] >= 0 else ""
    return (
        f"; if the table holds the numbers that people gave, try {skewed}{option('axis', 'standard')} "
        "for questions on different scales"
    )


def _masses(data: Observations) -> tuple[np.ndarray, np.ndarray]:
    """(populations, waves, intervals), the people in each, and (populations,), how many they are in all."""
    shares = np.where(data.thresholds.isnan().numpy()[:, None], 1.0, data.shares.numpy())
    sizes = np.ones(shares.shape[:2]) if data.sizes is None else data.sizes.numpy()
    masses = np.diff(shares, prepend=0.0, append=1.0) * sizes[..., None]
    masses[np.isnan(masses).any(2)] = 0  # a wave with gaps does not say where everyone is
    return masses, masses.sum((1, 2)) if data.sizes is not None else np.full(len(masses), np.inf)


def _crowding(data: Observations, masses: np.ndarray, people: np.ndarray) -> np.ndarray:
    """For each row of `masses`, the share in its fullest interval if that is too much, or else 0."""
    intervals = data.thresholds.isfinite().sum(1).numpy()[: len(masses)] + 1
    pooled, first = (
        part / part.sum(1, keepdims=True).clip(min=1e-300) for part in (masses.sum(1), masses[:, 0])
    )
    fullest, most = pooled.argmax(1), np.where(intervals < 5, _MOST_OF_FEW, _MOST)
    share, at_first = (part[np.arange(len(part)), fullest] for part in (pooled, first))
    # People who start apart and end in one interval are no fault of the axis: they show the kernel at work.
    crowded = (share >= most) & (at_first >= most - _FIRST_WAVE_SLACK) & (people >= _FEWEST_ANSWERS)
    # A given start says how opinion is spread inside an interval, and a yes/no poll needs one anyway.
    return np.where(crowded & (intervals > 2) & (data.initial is None), share, 0.0)
