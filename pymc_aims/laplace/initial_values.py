"""Where Newton's method starts: a regression of the predictors' modes on the globals."""

from typing import NamedTuple

import numpy as np

from pymc_aims.utils.arrays import Array

RIDGE = 1e-3  # keeps the guess level along a global that the points do not vary
PER_TERM = 3  # points for each term, from which the squares and products are fitted too
MAX_COEFFICIENTS = 2_000_000  # over which they are not
REACH = 0.5  # of the points' range, by which the regression is followed beyond it


def _terms(hyperparameters: Array, box: Array, count: int) -> Array:
    """The first `count` of the constant, the globals' scores, and their products."""
    scores = 4 * (hyperparameters.clip(*box) - box.mean(0)) / (box[1] - box[0] + 1e-300)
    terms = np.column_stack([np.ones(len(scores)), scores])
    if count <= terms.shape[1]:
        return terms[:, :count]
    first, second = np.triu_indices(scores.shape[1])
    return np.hstack([terms, scores[:, first] * scores[:, second]])


class Guess(NamedTuple):
    box: Array  # (2, g): the regression is level outside it
    predictors: Array  # (terms, r)
    widths: Array  # (r,)

    @classmethod
    def fitted(
        cls, hyperparameters: Array, predictors: Array, widths: Array, level: bool
    ) -> "Guess":
        """A `level` one crosses no kink as the globals move."""
        (n, g), low, high = hyperparameters.shape, hyperparameters.min(0), hyperparameters.max(0)
        box = np.array([low - REACH * (high - low), high + REACH * (high - low)])
        count = (g + 1) * (g + 2) // 2
        if PER_TERM * count > n or count * predictors.shape[1] > MAX_COEFFICIENTS:
            count = 1 + g
        terms = _terms(hyperparameters, box, 1 if level else count)
        ridge = RIDGE * np.diag(np.arange(terms.shape[1]) > 0)
        fit = np.linalg.solve(terms.T @ terms + ridge, terms.T)
        return cls(box, fit @ predictors, np.exp(np.log(widths).mean(0)))

    def __call__(self, hyperparameters: Array) -> tuple[Array, Array]:
        """The predictors and their widths, each (n, r), with the points last in memory."""
        predictors = self.predictors.T @ _terms(hyperparameters, self.box, len(self.predictors)).T
        return predictors.T, self.widths[:, None].repeat(len(hyperparameters), 1).T
