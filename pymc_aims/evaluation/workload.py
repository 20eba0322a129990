"""Decide when a function has done so much work that compiling it will pay.

Compiled and interpreted code differ in their last bits. So the work is counted and not timed, and
each chain counts its own: the switch then comes at the same batch with any cores, load or cache.
"""

import math
from collections.abc import Mapping

from pymc_aims.base import status
from pymc_aims.evaluation.batched import Batched

# In seconds, as measured on one machine. Only their ratios matter.
CALL = 1.5e-6  # the overhead of a NumPy call, which compiled code is spared
COMPILING, COMPILING_A_STEP = 1.0, 0.02  # a graph, and each of its Ops


class Workload:
    """The seconds that compiled code would have saved a chain so far, by function.

    Once they equal the cost of compiling, it is done: that is never over twice the best choice.
    `compiling` overrules that, as when the user has named a backend.
    """

    def __init__(self, saved: Mapping[str, float] = {}, compiling: bool | None = None) -> None:
        self.saved, self.compiling = dict(saved), compiling

    def compiles(self, name: str, function: Batched, rows: int) -> bool:
        """Count a batch, and say whether compiled code is to evaluate it."""
        if self.compiling is not None or not function.compilable:
            return bool(self.compiling)
        cost = COMPILING + COMPILING_A_STEP * len(function.body.tape.steps)
        if (saved := self.saved.get(name, 0.0)) < cost:
            chunks = math.ceil(rows / function.chunk)
            self.saved[name] = saved + CALL * function.tally.calls * chunks
            return False
        if saved < math.inf:
            status.tell(f"AIMS compiles the {name}, as that will now pay.")
        self.saved[name] = math.inf
        return True
