"""The exact answer of one block of a model."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.random import Generator
from scipy.special import logsumexp, softmax


@dataclass(frozen=True)
class Answer:
    """A block's log evidence, and the exact distribution function of one variable on a grid."""

    log_z: float
    variable: str
    grid: np.ndarray
    cdf: np.ndarray


# A block adds its variables to the current model, and returns their exact answer.
Block = Callable[[Generator], Answer]


def on_grid(
    variable: str, grid: np.ndarray, log_joint: np.ndarray, other_step: float = 1
) -> Answer:
    """Return a block's answer, by summing its log joint density over an even grid.

    The first axis of `log_joint` runs along `grid`, which holds the values of `variable`. A second
    axis, if there is one, runs along another variable whose grid has the spacing `other_step`.
    """
    step = grid[1] - grid[0]
    marginal = logsumexp(log_joint.reshape(len(grid), -1), axis=1) + np.log(step * other_step)
    return Answer(logsumexp(marginal), variable, grid + step / 2, np.cumsum(softmax(marginal)))
