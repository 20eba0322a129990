"""Look at the largest ratios π/ν, which show where the reference is lighter than the posterior."""

from typing import NamedTuple

import numpy as np

from pymc_aims.utils.arrays import Array, normalised
from pymc_aims.utils.pareto import pareto_shape

STICKY = 8.0  # times the mean ratio: a strand that gets there stays for about as many steps


class Tail(NamedTuple):
    log_ratios: Array
    mass: float  # the share of the posterior that the candidates place where strands stick

    @property
    def shape(self) -> float:
        """Pareto's k. A nearly perfect reference may have a large one, among ratios of no mass."""
        return pareto_shape(self.log_ratios) if self.mass < 1 else np.inf


def tail_of(log_ratios: Array, thinning: float) -> Tail:
    """Of candidates, for strands of which every `thinning`-th state is kept."""
    if not np.isfinite(log_ratios).any():
        return Tail(log_ratios, 1.0)
    weights = normalised(log_ratios)
    sticky = weights * len(weights) > max(STICKY, 2 * thinning)
    return Tail(log_ratios, float(weights[sticky].sum()))
