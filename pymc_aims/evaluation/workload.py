"""Decide when a function has done so much work that compiling it will pay.

Compiled and interpreted code differ in their last bits. So the work is counted and not timed, and
each chain counts its own: the switch then comes at the same batch with any cores, load or cache.
"""

import logging
import math
from collections.abc import Mapping

from pymc_aims.evaluation.batched import Batched

logger = logging.getLogger("pymc")

# In seconds, as measured on one machine. Only their ratios matter.
CALL = 1.5e-6  # the overhead of a NumPy call, which compiled code is spared
COMPILING, COMPILING_A_STEP = 1.0, 0.02  # a graph, and each of its Ops


class Workload:
    """The seconds that compiled code would have saved a chain so far, by function.

    Once they equal the cost of compiling, it is done: that is never over twice the best choice.
    If the user has named a backend, it is done `at_once`.
    """

    def __init__(self, saved: Mapping[str, float] = {}, at_once: bool = False) -> None:
        self.saved, self.at_once = dict(saved), at_once

    def compiles(self, name: str, function: Batched, rows: int) -> bool:
        """Count a batch, and say whether compiled code is to evaluate it."""
        if self.at_once or not function.compilable:
            return self.at_once
        cost = COMPILING + COMPILING_A_STEP * len(function.body.tape.steps)
        if (saved := self.saved.get(name, 0.0)) < cost:
            self.saved[name] = saved + CALL * function.tally.calls * math.ceil(
                rows / function.chunk
            )
            if self.saved[name] >= cost:
                logger.info("AIMS compiles the %s, which has become worth it.", name)
        return saved >= cost
