"""A fit seen from close by: a quadratic loss in its parameters and in the bins, under each account of the noise."""

from dataclasses import replace
from itertools import islice

import numpy as np
from scipy import stats

from ...kernels.piecewise import bin_weights
from ..likelihoods.base import Account
from ..likelihoods.runs import initial_densities
from ..model import Model, report_edges, trainable
from ..records import Fitted
from ..scales import Scales
from ..search.parameters import parameter_groups, per_entry
from ..search.starts import Search
from .overdispersion import Scatter, estimate_scatter
from .quadratic import Quadratic

USUAL_LEVEL = 0.95  # whether a bin is determined is judged at this level, whatever level is asked for


class LinearisedFit:
    """Columns run over the model's trainable entries, the kernel's first, and then over the bins it is reported in.

    `point` is in natural sizes; multiply by `scale` for the user's units.
    """

    def __init__(self, result: Fitted, most_accounts: int | None = None) -> None:
        model, self.scales = result._model.copy(), Scales.of(result.data)
        kernel, self.groups = model.solver.kernel, parameter_groups(model, self.scales)
        owners = [group["owner"] for group in self.groups for _ in range(group["params"][0].numel())]
        self.edges = report_edges(kernel, result.data)
        averages = kernel.averages(self.edges).detach().cpu().numpy()
        self.scale = np.r_[per_entry(self.groups, "scale"), np.full(len(averages), self.scales.rate)]
        self.point = np.r_[model.vector(), averages] / self.scale
        self.lower = np.r_[np.where(per_entry(self.groups, "signed"), -np.inf, 0), np.zeros(len(averages))]
        self.response_columns = np.flatnonzero([owner is model.response for owner in owners]).tolist()
        self.upper = np.full(len(self.scale), np.inf)
        self.upper[self.response_columns] = (per_entry(self.groups, "upper") / self.scale[: len(owners)])[
            self.response_columns
        ]
        own, total = sum(parameter.numel() for parameter in trainable(kernel)), len(model.vector())
        self.parameter_columns = list(range(total))
        self.bin_columns = [
            *range(total, len(self.scale)),
            *range(own, total),
        ]  # the bins stand in for the kernel
        bins = bin_weights(self.edges, model.solver.grid)
        self.accounts = list(
            islice(result.likelihood.accounts(model, result.data, result.initial, bins), most_accounts)
        )

    def quadratic(self, account: Account, columns: list[int]) -> tuple[Quadratic, Scatter]:
        """The quadratic in these columns, and the scatter that its best point leaves."""
        point, false = self.point[columns], account.false_information * np.outer(self.scale, self.scale)
        jacobian = (account.slopes * self.scale)[..., columns].reshape(-1, len(columns))
        jacobian = discounted(jacobian, false[np.ix_(columns, columns)])
        quadratic = Quadratic.around(
            point, account.residuals.ravel(), jacobian, self.lower[columns], self.upper[columns]
        )
        slopes = jacobian.reshape(*account.seen.shape, -1)
        left = account.residuals + slopes @ (quadratic.minimum()[0] - point)
        return quadratic, estimate_scatter(left, slopes, account.seen, account.groups, account.at_least_one)

    def limits(self, wanted: list[int], free: list[int], level: float) -> np.ndarray:
        """(2, wanted), in the user's units, while the columns `free` vary. They hold the estimate."""
        ends = [self.point[wanted]]
        for account in self.accounts if wanted else []:
            quadratic, scatter = self.quadratic(account, free)
            rises = stats.t.ppf((1 + level) / 2, scatter.degrees) ** 2 * scatter.factor
            ends.extend(
                np.transpose([quadratic.profile(free.index(c), rises[free.index(c)]) for c in wanted])
            )
        return np.stack([np.min(ends, 0), np.max(ends, 0)]) * self.scale[wanted]

    def p_value(self) -> float:
        """The chance of this much improvement over θ = 0 from noise alone, under the least favourable account."""
        bins, columns, found = len(self.edges) - 1, self.bin_columns, []
        if len(columns) == bins + len(
            self.response_columns
        ):  # if nothing moves, response noise explains no change
            columns = columns[:bins]
        for account in self.accounts:
            if account.tests:
                quadratic, scatter = self.quadratic(account, columns)
                found.append(
                    quadratic.p_value(range(bins), float(np.median(scatter.factor[:bins])), scatter.degrees)
                )
        return max(found)


def refitted(result: Fitted, model: Model) -> Fitted:
    """The same data under another model, fitted from its present values."""
    found = Search(result._problem.refit(starts=1, template=model)).run()
    initial = initial_densities(found.objective.runs, result.data)
    return replace(
        result,
        solver=found.model.solver,
        _response=found.model.response,
        initial=initial,
        _given=model.vector(),
    )


def discounted(jacobian: np.ndarray, false: np.ndarray) -> np.ndarray:
    """J·G⁻¹·(G − N), whose information is the true one. A direction that is all noise keeps none.

    Noise in the derivatives J adds a false part N to the information G = JᵀJ. The estimate then varies
    by (G − N)⁻¹·G·(G − N)⁻¹ and not by G⁻¹, as in total least squares.
    """
    if not (false.any() and jacobian.any()):
        return jacobian
    left, singular, right = np.linalg.svd(jacobian, full_matrices=False)
    inverse = right / np.maximum(singular, 1e-9 * singular[0])[:, None]
    share, axes = np.linalg.eigh(inverse @ false @ inverse.T)
    return left @ (axes * (1 - share.clip(0, 1))) @ (axes.T * singular) @ right
