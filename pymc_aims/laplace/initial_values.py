"""Start Newton's method from a regression of the predictors at the mode on the hyperparameters."""

from typing import NamedTuple

import numpy as np

from pymc_aims.utils.arrays import Array

# The ridge penalty, which keeps the fit constant along a hyperparameter that hardly varies.
RIDGE = 1e-3
# The regression is quadratic if it has at least this many points for each term, and else linear.
MIN_POINTS_PER_TERM = 3
# It is also linear if a quadratic would need more coefficients than this, over all predictors.
MAX_COEFFICIENTS = 2_000_000
# The regression extrapolates by this share of the points' range on each side, and no further.
MAX_EXTRAPOLATION = 0.5


def _design_matrix(hyperparameters: Array, box: Array, n_terms: int) -> Array:
    """Return the constant, the linear and the quadratic terms, as far as `n_terms` reaches.

    The hyperparameters are clipped to the `box` (2, g), which is then scaled to [−2, 2].
    """
    scaled = 4 * (hyperparameters.clip(*box) - box.mean(0)) / (box[1] - box[0] + 1e-300)
    linear = np.column_stack([np.ones(len(scaled)), scaled])
    if n_terms <= linear.shape[1]:
        return linear[:, :n_terms]
    first, second = np.triu_indices(scaled.shape[1])
    return np.hstack([linear, scaled[:, first] * scaled[:, second]])


class PredictorRegression(NamedTuple):
    """Predicts the linear predictors at the mode, and their widths, from the hyperparameters."""

    box: Array  # (2, g): the lower and upper limits, outside which the prediction is constant
    coefficients: Array  # (n_terms, r): the regression coefficients of each predictor
    widths: Array  # (r,): the geometric mean of each predictor's widths

    @classmethod
    def fit(
        cls, hyperparameters: Array, predictors: Array, widths: Array, constant: bool
    ) -> "PredictorRegression":
        """Regress the `predictors` (n, r) on the `hyperparameters` (n, g).

        With `constant`, only the mean is fitted. That is safer for a density with kinks, because
        the guess cannot cross a kink as the hyperparameters move.
        """
        n, g = hyperparameters.shape
        low, high = hyperparameters.min(0), hyperparameters.max(0)
        margin = MAX_EXTRAPOLATION * (high - low)
        box = np.array([low - margin, high + margin])
        n_terms = (g + 1) * (g + 2) // 2
        if MIN_POINTS_PER_TERM * n_terms > n or n_terms * predictors.shape[1] > MAX_COEFFICIENTS:
            n_terms = 1 + g
        design = _design_matrix(hyperparameters, box, 1 if constant else n_terms)
        penalty = RIDGE * np.diag(np.arange(design.shape[1]) > 0)  # The intercept is not penalised.
        projection = np.linalg.solve(design.T @ design + penalty, design.T)
        return cls(box, projection @ predictors, np.exp(np.log(widths).mean(0)))

    def __call__(self, hyperparameters: Array) -> tuple[Array, Array]:
        """Return the predictors and their widths, each (n, r).

        Both are in Fortran order, because the model's graph is evaluated with the points last.
        """
        design = _design_matrix(hyperparameters, self.box, len(self.coefficients))
        predictors = self.coefficients.T @ design.T
        return predictors.T, self.widths[:, None].repeat(len(hyperparameters), 1).T
