"""A fit's residuals near its estimate, and how much more its estimates vary than independent errors would make them."""

from dataclasses import dataclass, replace

import numpy as np

from ..robust import RANK_TOLERANCE, Regression

MOST_AUTOCORRELATION = 0.95  # at 1 a series would hold no information at all
FINEST = 1e-12  # a dispersion; no solver is more exact than this


@dataclass(frozen=True)
class ErrorModel:
    """Residuals that may go together within clusters, for a cluster-robust covariance.

    Attributes:
        residuals, jacobian: (rows,) and (rows, columns), weighted as the likelihood calls for.
        clusters, design_effect: as for a `Regression`.
        least: the dispersion that chance alone gives, where that is known. No interval is narrower than for it.
        noise_information: (columns, columns), the part of JᵀJ that is only noise in the Jacobian J, if it has any.
    """

    residuals: np.ndarray
    jacobian: np.ndarray
    clusters: np.ndarray
    design_effect: float = 1.0
    least: float = 0.0
    noise_information: np.ndarray | None = None

    def corrected_jacobian(self, columns: list[int], scale: np.ndarray) -> np.ndarray:
        """These columns of the Jacobian times `scale`, with the correction for errors in variables.

        Noise in J adds a false part N to the information G = JᵀJ. The estimate then varies by
        (G − N)⁻¹·G·(G − N)⁻¹ and not by G⁻¹, which is what J·G⁻¹·(G − N) gives. A direction that is all noise is lost.
        """
        jacobian = self.jacobian[:, columns] * scale
        if self.noise_information is None or not jacobian.any():
            return jacobian
        noise = self.noise_information[np.ix_(columns, columns)] * np.outer(scale, scale)
        left, singular, right = np.linalg.svd(jacobian, full_matrices=False)
        inverse = right / np.maximum(singular, RANK_TOLERANCE * singular[0])[:, None]
        share, axes = np.linalg.eigh(inverse @ noise @ inverse.T)
        return left @ (axes * (1 - share.clip(0, 1))) @ (axes.T * singular) @ right

    def dispersions(self, residuals: np.ndarray, jacobian: np.ndarray, contrasts: np.ndarray) -> np.ndarray:
        """(contrasts, 2): the dispersion of each row of `contrasts`, and its degrees of freedom.

        The residuals are those that the linearised fit with this `jacobian` leaves.
        """
        regression = Regression(jacobian, residuals, self.clusters, self.design_effect)
        return np.array([regression.dispersion(contrast) for contrast in contrasts]).clip(min=FINEST)

    def scatter(self, residuals: np.ndarray, jacobian: np.ndarray) -> float | None:
        """The variance of the residuals over that of sampling noise, where they are errors in polls of known size."""
        return None


@dataclass(frozen=True, kw_only=True)
class AdjustedErrors(ErrorModel):
    """Residuals and a Jacobian from which the regression `adjustment` was taken out. That too shrank the residuals."""

    adjustment: Regression

    def dispersions(self, residuals: np.ndarray, jacobian: np.ndarray, contrasts: np.ndarray) -> np.ndarray:
        controls = self.adjustment.design
        regression = replace(self.adjustment, design=np.hstack([jacobian, controls]), target=residuals)
        contrasts = np.pad(contrasts, ((0, 0), (0, controls.shape[1])))
        return np.array([regression.dispersion(contrast) for contrast in contrasts]).clip(min=FINEST)


@dataclass(frozen=True, kw_only=True)
class SeriesErrors(ErrorModel):
    """Residuals of shares. Where the populations are too few to be clusters, each is taken as an AR(1) series.

    Attributes:
        seen: (rows, waves, thresholds), the shape of the residuals, and which of them exist.
        clustered, sized: whether the populations are enough, and whether the polls' sizes are known.
    """

    seen: np.ndarray
    clustered: bool
    sized: bool

    def dispersions(self, residuals: np.ndarray, jacobian: np.ndarray, contrasts: np.ndarray) -> np.ndarray:
        if self.clustered:
            return super().dispersions(residuals, jacobian, contrasts)
        pearson, degrees = self.pearson(residuals, jacobian)
        series = residuals.reshape(self.seen.shape)
        lag = (series[:, :-1] * series[:, 1:]).sum() / (residuals @ residuals or 1.0)
        lag = np.clip(lag, 0, MOST_AUTOCORRELATION)
        dispersion = pearson * (1 + lag) / (1 - lag)
        return np.tile([dispersion, np.inf if self.least else degrees], (len(contrasts), 1))

    def scatter(self, residuals: np.ndarray, jacobian: np.ndarray) -> float | None:
        pearson = self.pearson(residuals, jacobian)[0]
        return (pearson if np.isfinite(pearson) else 1.0) if self.sized else None

    def pearson(self, residuals: np.ndarray, jacobian: np.ndarray) -> tuple[float, float]:
        """Pearson's χ² over its degrees of freedom, and those."""
        degrees = int(self.seen.sum() - np.linalg.matrix_rank(jacobian))
        if degrees < 1:  # the fit can match any data, so only known sizes say anything of the noise
            return self.least or np.inf, 1.0
        return max(float(residuals @ residuals) / degrees, FINEST), degrees
