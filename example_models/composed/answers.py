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


Block = Callable[[Generator], Answer]  # adds its variables to the model in context


def on_grid(
    variable: str, grid: np.ndarray, log_joint: np.ndarray, other_step: float = 1
) -> Answer:
    """Integrate a log density whose first axis runs along `grid`, and any second along another."""
    step = grid[1] - grid[0]
    marginal = logsumexp(log_joint.reshape(len(grid), -1), axis=1) + np.log(step * other_step)
    return Answer(logsumexp(marginal), variable, grid + step / 2, np.cumsum(softmax(marginal)))
