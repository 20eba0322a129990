"""Decide when a function has done so much work that compiling it will pay.

Compiled and interpreted code differ in their last bits. So the work is counted and not timed, and
each chain counts its own: the switch then comes at the same batch with any cores, load or cache.
"""

import math
from collections.abc import Mapping

from pymc_aims.graph.batched import Batched
from pymc_aims.utils import status

# In seconds, as measured on one machine. Only their ratios matter.
CALL = 1.5e-6  # the overhead of a NumPy call, which compiled code is spared
VALUE = 2e-10  # to write a value to memory and read it back, which fused loops are spared
COMPILING, COMPILING_A_STEP = 1.0, 0.02  # a graph, and each of its Ops
TO_COME = 20_000  # evaluations that a call can count on, whatever it has made so far


def _saving(function: Batched, rows: int) -> float:
    """Compiled code takes points singly, so it loses on products what it gains on passes."""
    tally, fused = function.tally, function.chunk == 1 or not function.body.has_products
    return (
        CALL * tally.calls * math.ceil(rows / function.chunk) + fused * VALUE * tally.values * rows
    )


def pays(function: Batched, saved: float = 0.0) -> bool:
    """Whether compiling does, if it would have `saved` so many seconds already."""
    cost = COMPILING + COMPILING_A_STEP * len(function.body.tape.steps)
    return function.compilable and saved + _saving(function, TO_COME) >= cost


class Workload:
    """The seconds that compiled code would have saved a chain so far, by function.

    It compiles once those, and what it can count on saving from now on, equal the cost of that.
    `compiling` overrules that, as when the user has named a backend.
    """

    def __init__(self, saved: Mapping[str, float] = {}, compiling: bool | None = None) -> None:
        self.saved, self.compiling = dict(saved), compiling

    def compiles(self, name: str, function: Batched, rows: int) -> bool:
        """Count a batch, and say whether compiled code is to evaluate it."""
        if self.compiling is not None or not function.compilable:
            return bool(self.compiling)
        saved = self.saved.get(name, 0.0)
        if not saved or not pays(function, saved):
            self.saved[name] = saved + _saving(function, rows)
            return False
        if saved < math.inf:
            status.tell(f"AIMS compiles the {name}, as that will now pay.")
        self.saved[name] = math.inf
        return True
