"""A fit seen from close by: a quadratic loss in its parameters and in the bins, under each error model."""

from dataclasses import replace
from itertools import islice

import numpy as np
from scipy import stats

from ...kernels.piecewise import bin_weights
from ..likelihoods.base import ErrorModel
from ..likelihoods.runs import initial_densities
from ..model import COMPROMISE, Model, report_edges
from ..records import Fitted
from ..scales import Scales
from ..search.parameters import parameter_groups, per_entry
from ..search.starts import Search
from .overdispersion import Dispersion, estimate_dispersion
from .quadratic import Quadratic

USUAL_LEVEL = 0.95  # whether a bin is determined is judged at this level, whatever level is asked for


class LinearisedFit:
    """Columns run over the model's trainable entries, and then over the bins that the kernel is reported in.

    `point` is in natural sizes; multiply by `scale` for the user's units.
    """

    def __init__(self, result: Fitted, most_error_models: int | None = None) -> None:
        model, self.scales, self.result = result._model.copy(), Scales.of(result.data), result
        kernel, self.groups = model.solver.kernel, parameter_groups(model, self.scales)
        self.edges = report_edges(kernel, result.data)
        averages = kernel.averages(self.edges).detach().cpu().numpy()
        self.scale = np.r_[per_entry(self.groups, "scale"), np.full(len(averages), self.scales.rate)]
        self.point = np.r_[model.vector(), averages] / self.scale
        paths = per_entry(self.groups, "path").astype(str)
        self.columns_of = lambda prefix: np.flatnonzero(np.char.startswith(paths, prefix)).tolist()
        self.parameter_columns, self.bins = list(range(len(paths))), list(range(len(paths), len(self.scale)))
        own = set(self.columns_of("solver.kernel."))
        self.bin_columns = self.bins + [
            c for c in self.parameter_columns if c not in own
        ]  # the bins stand in for it
        # The bounds of a rate only keep the search in range; those of the others are facts.
        self.idle = self.columns_of("response.") + self.columns_of("clock.") + self.columns_of(COMPROMISE)
        self.lower = np.r_[np.where(per_entry(self.groups, "signed"), -np.inf, 0), np.zeros(len(averages))]
        self.upper = np.full(len(self.scale), np.inf)
        for name in ("lower", "upper"):
            getattr(self, name)[self.idle] = per_entry(self.groups, name)[self.idle] / self.scale[self.idle]
        self.weights = bin_weights(self.edges, model.solver.grid)
        error_models = result.likelihood.error_models(model, result.data, result.initial, self.weights)
        self.error_models = list(islice(error_models, most_error_models))

    def quadratic(
        self, error_model: ErrorModel, columns: list[int], wanted: np.ndarray | None = None
    ) -> tuple[Quadratic, Dispersion]:
        """The quadratic in these columns, and the scatter that its best point leaves, for each or for `wanted`."""
        point, false = self.point[columns], error_model.noise_information * np.outer(self.scale, self.scale)
        jacobian = (error_model.jacobian * self.scale)[..., columns].reshape(-1, len(columns))
        jacobian = errors_in_variables_corrected(jacobian, false[np.ix_(columns, columns)])
        bounds = self.lower[columns], self.upper[columns]
        quadratic = Quadratic.around(point, error_model.residuals.ravel(), jacobian, *bounds)
        by_share, wanted = (
            jacobian.reshape(*error_model.seen.shape, -1),
            np.eye(len(columns)) if wanted is None else wanted,
        )
        left = error_model.residuals + by_share @ (quadratic.minimum()[0] - point)
        scatter = estimate_dispersion(
            left, by_share, error_model.seen, error_model.groups, error_model.at_least_one, wanted
        )
        least = error_model.design_effect * scatter.ratio if error_model.design_effect > 1 else 0
        return quadratic, scatter._replace(factor=np.maximum(scatter.factor, least))

    def limits(self, wanted: list[int], free: list[int], level: float) -> np.ndarray:
        """(2, wanted), in the user's units, while the columns `free` vary. They hold the estimate."""
        ends = [self.point[wanted]]
        for error_model in self.error_models if wanted else []:
            quadratic, scatter = self.quadratic(error_model, free)
            rises = scatter.critical_values(level)
            ends.extend(
                np.transpose([quadratic.profile(free.index(c), rises[free.index(c)]) for c in wanted])
            )
        return np.stack([np.min(ends, 0), np.max(ends, 0)]) * self.scale[wanted]

    def pull_limits(self, level: float) -> np.ndarray:
        """(2,). Near the fit the pull is linear in the bins and in μ."""
        result, columns, jacobian = self.result, self.bin_columns, np.zeros(len(self.scale))
        jacobian[self.bins] = (
            2 * min(result.compromise, 1 - result.compromise) * (self.weights @ result._gaps).numpy()
        )
        jacobian[self.columns_of(COMPROMISE)] = (2 if result.compromise <= 0.5 else -2) * result._mean_rate
        weights, ends = (jacobian * self.scale / self.scales.rate)[columns], [result.pull]
        for error_model in self.error_models:
            quadratic, scatter = self.quadratic(error_model, columns, weights[:, None])
            found = quadratic.with_combination(weights).profile(
                len(columns), scatter.critical_values(level)[0]
            )
            ends += [result.pull + (end - weights @ self.point[columns]) * self.scales.rate for end in found]
        return np.array([max(min(ends), 0.0), max(ends)])

    def p_flat(self, seen: np.ndarray) -> float:
        """The chance of the bins in `seen` differing this much if θ is the same in all of them."""
        same, found = np.flatnonzero(seen), [float(seen.sum() < 2)]
        for error_model in self.error_models if seen.sum() > 1 else ():
            quadratic, scatter = self.quadratic(error_model, self.bin_columns)
            rise = (quadratic.tied(same).minimum()[1] - quadratic.minimum()[1]) / np.median(
                scatter.factor[same]
            )
            found.append(float(stats.f.sf(rise / (len(same) - 1), len(same) - 1, scatter.degrees_of_freedom)))
        return max(found)

    def p_value(self) -> float:
        """The chance of this much improvement over θ = 0 from noise alone, under the least favourable error model."""
        bins, found = len(self.bins), []
        # Without a kernel μ explains nothing, and without terms either, nor do the pace and the response noise.
        held = (
            self.columns_of(COMPROMISE)
            if self.columns_of("solver.terms.") + self.columns_of("revision.")
            else self.idle
        )
        for error_model in self.error_models:
            if error_model.tests:
                quadratic, scatter = self.quadratic(
                    error_model, [c for c in self.bin_columns if c not in held]
                )
                found.append(
                    quadratic.p_value(
                        range(bins), float(np.median(scatter.factor[:bins])), scatter.degrees_of_freedom
                    )
                )
        return max(found)


def refitted(result: Fitted, model: Model, steps: int | None = None) -> Fitted:
    """The same data under another model, fitted from its present values; or only `steps` steps of the last stage."""
    problem = result._problem.refit(starts=1, template=model)
    short = replace(problem, settings=replace(problem.settings, max_iterations=steps or 1))
    found = Search(short).resume(model.vector()) if steps and model.vector() else Search(problem).run()
    initial, parts = initial_densities(found.objective.runs, result.data), found.model
    return replace(
        result,
        solver=parts.solver,
        _response=parts.response,
        _clock=parts.clock,
        _revision=parts.revision,
        initial=initial,
        _given=model.vector(),
    )


def errors_in_variables_corrected(jacobian: np.ndarray, false: np.ndarray) -> np.ndarray:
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
