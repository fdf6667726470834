"""The regression that experimenters use, as a baseline for each person's next answer.

A person keeps their answer, or takes a random other's, or moves part of the way to the others' mean with an error
from one of two normal laws. How likely they are to stay, and the error's size, depend on how far off they were.
The first step and the later ones are fitted apart.
"""

from typing import NamedTuple

import numpy as np
import torch
from scipy.optimize import minimize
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
            own, share = (
                one_hot(latest.clamp(min=0), steps).to(panel.present),
                panel.present[..., wave - 1, None],
            )
            others = (panel.total(own, wave - 1)[panel.group, None] - share * own).clamp(min=0) + 1e-12
            kept, answers = panel.scored[..., wave] > 0, panel.answers[..., wave]
            parts = (
                latest,
                others / others.sum(-1, keepdim=True),
                answers,
                panel.scored[..., wave],
                0 * answers + wave,
            )
            rows.append([part[kept].cpu() for part in parts])
            latest = answers.where(answers >= 0, latest)
        return cls(*map(torch.cat, zip(*rows)))

    def where(self, kept: Tensor) -> "Answers":
        return Answers(*(part[kept] for part in self))


def averaging_loss(train: Panel, test: Panel) -> float:
    """The summed log loss of `test`'s scored answers, after a fit to those of `train`."""
    edges = ((train.edges - train.edges[0]) / (train.edges[-1] - train.edges[0])).cpu()
    known, new, total = Answers.of(train), Answers.of(test), 0.0
    for first in (True, False):
        alike = (known.wave == 1) == first
        fitted = _fit(known.where(alike) if alike.any() else known, edges)
        total += float(_loss(fitted, new.where((new.wave == 1) == first), edges))
    return total


def _loss(values: Tensor, moves: Answers, edges: Tensor) -> Tensor:
    stay, stay_slope, redraw, fraction, shift, wide, narrow_sd, wide_sd, sd_slope = values
    middles = (edges[1:] + edges[:-1]) / 2
    gap = moves.others @ middles - middles[moves.before]
    ends = pad(pad(edges[1:-1], (1, 0), value=-1e3), (0, 1), value=1e3)  # the end answers take the tails
    errors = torch.stack([ends[moves.after], ends[moves.after + 1]]) - (
        middles[moves.before] + fraction * gap + shift
    )
    near, far = (
        torch.special.ndtr(errors / (sd + sd_slope * gap.abs()).exp()).diff(dim=0)[0]
        for sd in (narrow_sd, wide_sd)
    )
    moved = near.lerp(far, wide.sigmoid()).lerp(
        moves.others.gather(1, moves.after[:, None])[:, 0], redraw.sigmoid()
    )
    chance = moved.lerp((moves.after == moves.before).to(moved), (stay + stay_slope * gap.abs()).sigmoid())
    return -(moves.weights * (chance + STRAY / len(middles)).log()).sum()


def _fit(moves: Answers, edges: Tensor) -> Tensor:
    @torch.enable_grad()
    def loss(values: np.ndarray) -> tuple[float, np.ndarray]:
        point = torch.from_numpy(values).requires_grad_()
        total = (_loss(point, moves, edges) + RIDGE * (point - point.new_tensor(START)).square().sum()) / max(
            1, len(moves.wave)
        )
        return total.item(), torch.autograd.grad(total, point)[0].numpy()

    return torch.from_numpy(
        minimize(loss, np.array(START), jac=True, method="BFGS", options={"gtol": 1e-4}).x
    )
