"""The regression that experimenters use, as a baseline for each person's next answer.

A person keeps their answer, or takes a random other's, or moves part of the way to the others' mean with an error
from one of two normal laws. How likely they are to stay, and the error's size, depend on how far off they were.
The first step and the later ones are fitted apart.
"""

from typing import NamedTuple

import numpy as np
import torch
from scipy.optimize import minimize
from scipy.special import expit, ndtr
from torch import Tensor
from torch.nn.functional import one_hot, pad

from .blocks import Panel
from .following import STRAY

# Logits of staying, its slope in the gap, and of a redraw; the fraction moved and a shift; the logit of the
# wider error, the two log SDs, and their slope in the gap. Lengths are in widths of the scale.
START = (0.0, 0.0, -2.0, 0.3, 0.0, -1.0, -3.0, -1.5, 0.0)
RIDGE = 1e-2  # keeps what a few answers cannot show near its start


class Answers(NamedTuple):
    """One row for each scored answer: the person's latest earlier answer, the others' then, and the new one."""

    before: Tensor
    others: Tensor
    after: Tensor
    weights: Tensor
    wave: Tensor

    @classmethod
    def of(cls, panel: Panel) -> "Answers":
        steps, rows = len(panel.edges) - 1, []
        latest = panel.answers[..., 0]
        for wave in range(1, panel.answers.shape[2]):
            own = one_hot(latest.clamp(min=0), steps).to(panel.present)
            share = panel.present[..., wave - 1, None]
            others = (panel.total(own, wave - 1)[panel.group, None] - share * own).clamp(min=0) + 1e-12
            others = others / others.sum(-1, keepdim=True)
            kept, answers = panel.scored[..., wave] > 0, panel.answers[..., wave]
            parts = latest, others, answers, panel.scored[..., wave], torch.full_like(answers, wave)
            rows.append([part[kept].cpu() for part in parts])
            latest = answers.where(answers >= 0, latest)
        return cls(*map(torch.cat, zip(*rows)))


class Moves:
    """What the regression needs of `Answers`, with equal ones merged. Lengths are in widths of the scale.

    Attributes:
        gap: from the earlier answer to the others' mean.
        ends: (2, rows), from the earlier answer to the edges of the new one. The end answers take the tails.
        copied: the share of the others who had given the new answer.
        stayed: 1 if the two answers are the same, and else 0.
        answers: how many there were before they were merged.
    """

    def __init__(self, answers: Answers, kept: Tensor, edges: Tensor) -> None:
        before, others, after, weights, _ = (part[kept] for part in answers)
        middles = (edges[1:] + edges[:-1]) / 2
        ends = pad(pad(edges[1:-1], (1, 0), value=-1e3), (0, 1), value=1e3)
        own, copied = middles[before], others.gather(1, after[:, None])[:, 0]
        gap = (others * middles).sum(1) - own
        columns = gap, ends[after] - own, ends[after + 1] - own, copied, after == before
        rows, place = np.unique(torch.stack(columns, 1).numpy(), axis=0, return_inverse=True)
        merged = rows.T.copy()
        self.gap, self.ends, self.copied, self.stayed = merged[0], merged[1:3], merged[3], merged[4]
        self.weights = np.bincount(place.ravel(), weights.numpy())
        self.answers, self.stray = len(own), STRAY / len(middles)


def averaging_loss(train: Panel, test: Panel) -> float:
    """The summed log loss of `test`'s scored answers, after a fit to those of `train`."""
    edges = ((train.edges - train.edges[0]) / (train.edges[-1] - train.edges[0])).cpu()
    known, new, total = Answers.of(train), Answers.of(test), 0.0
    for first in (True, False):
        alike = (known.wave == 1) == first
        fitted = _fit(Moves(known, alike if alike.any() else ~alike, edges))
        total += _loss(fitted, Moves(new, (new.wave == 1) == first, edges))[0]
    return total


def _loss(values: np.ndarray, moves: Moves) -> tuple[float, np.ndarray]:
    """The summed log loss and its gradient."""
    stay, stay_slope, redraw, fraction, shift, wide, narrow_sd, wide_sd, sd_slope = values
    distance = np.abs(moves.gap)
    stays, redraws, widens = expit(stay + stay_slope * distance), expit(redraw), expit(wide)
    sds = np.exp(np.array([[narrow_sd], [wide_sd]]) + sd_slope * distance)
    errors = (moves.ends - fraction * moves.gap - shift)[:, None] / sds  # (ends, laws, rows)
    near, far = ndtr(errors[1]) - ndtr(errors[0])
    averaged = near + widens * (far - near)
    moved = averaged + redraws * (moves.copied - averaged)
    chance = moved + stays * (moves.stayed - moved) + moves.stray

    in_chance = -moves.weights / chance
    in_stay, in_moved = in_chance * (moves.stayed - moved) * stays * (1 - stays), in_chance * (1 - stays)
    in_averaged = in_moved * (1 - redraws)
    # The far tails are cut off, as an exponential that underflows is slow.
    heights = np.exp(-np.square(errors.clip(-30, 30)) / 2) / np.sqrt(2 * np.pi)
    heights *= np.array([[1 - widens], [widens]]) * in_averaged
    in_shift = ((heights[0] - heights[1]) / sds).sum(0)
    in_sds = heights[0] * errors[0] - heights[1] * errors[1]
    gradient = (
        in_stay.sum(),
        in_stay @ distance,
        in_moved @ (moves.copied - averaged) * redraws * (1 - redraws),
        in_shift @ moves.gap,
        in_shift.sum(),
        in_averaged @ (far - near) * widens * (1 - widens),
        *in_sds.sum(1),
        in_sds.sum(0) @ distance,
    )
    return float(-moves.weights @ np.log(chance)), np.array(gradient)


def _fit(moves: Moves) -> np.ndarray:
    def loss(values: np.ndarray) -> tuple[float, np.ndarray]:
        (total, gradient), away, count = _loss(values, moves), values - START, max(1, moves.answers)
        return (total + RIDGE * away @ away) / count, (gradient + 2 * RIDGE * away) / count

    with np.errstate(all="ignore"):  # A line search may try an SD that overflows.
        return minimize(loss, np.array(START), jac=True, method="BFGS", options={"gtol": 1e-4}).x
