"""Decide when a function has done so much work that compiling it is worthwhile.

Compiled code and the tape differ in the last bits of their results, so the draws depend on when a
function switches to compiled code. The work is therefore counted instead of timed, and each chain
counts its own. The switch then comes at the same batch whatever the number of cores, the machine's
load and the contents of Numba's cache.
"""

import math
from collections.abc import Mapping

from pymc_aims.graph.batched import BatchedFunction
from pymc_aims.utils import status

# The next four costs were measured on one machine. Only their ratios matter.
# The overhead of one NumPy call, which compiled code avoids.
SECONDS_PER_CALL = 1.5e-6
# The time to write one element to memory and read it back, which fused loops avoid.
SECONDS_PER_ELEMENT = 2e-10
# The time to compile a graph has a fixed part, and a part for each step of its tape.
COMPILE_SECONDS = 1.0
COMPILE_SECONDS_PER_STEP = 0.02

# At any moment of a run, this many more evaluations are assumed to lie ahead. A larger value
# makes functions compile sooner.
ASSUMED_FUTURE_EVALUATIONS = 20_000


def _seconds_saved(function: BatchedFunction, n_points: int) -> float:
    """Estimate the time that compiled code would save on a batch of `n_points`."""
    work = function.work
    saved = SECONDS_PER_CALL * work.calls * math.ceil(n_points / function.chunk_size)
    # Compiled code takes one point at a time. If the tape multiplies whole chunks by a large
    # matrix, the slower products are assumed to cancel the gain from fused loops.
    if function.chunk_size == 1 or not function.body.has_large_products:
        saved += SECONDS_PER_ELEMENT * work.values * n_points
    return saved


def is_worth_compiling(function: BatchedFunction, saved: float = 0.0) -> bool:
    """Return whether compiling pays, given the seconds that it would have `saved` so far."""
    cost = COMPILE_SECONDS + COMPILE_SECONDS_PER_STEP * len(function.body.tape.steps)
    if not function.compilable:
        return False
    return saved + _seconds_saved(function, ASSUMED_FUTURE_EVALUATIONS) >= cost


class Workload:
    """Tracks one chain's evaluations, and decides which functions switch to compiled code.

    `saved` maps each function's name to the seconds that compiled code would have saved so far,
    or to infinity after the switch. A function switches once that time and the assumed future
    saving together reach the cost of compiling.

    If `compiling` is True or False, it overrides the decision, as when the user names a backend.
    """

    def __init__(self, saved: Mapping[str, float] = {}, compiling: bool | None = None) -> None:
        self.saved, self.compiling = dict(saved), compiling

    def should_compile(self, name: str, function: BatchedFunction, n_points: int) -> bool:
        """Count a batch, and return whether compiled code should evaluate it.

        Unless `compiling` is True, a function's first batch always runs on the tape.
        """
        if self.compiling is not None or not function.compilable:
            return bool(self.compiling)
        saved = self.saved.get(name, 0.0)
        if not saved or not is_worth_compiling(function, saved):
            self.saved[name] = saved + _seconds_saved(function, n_points)
            return False
        if saved < math.inf:
            status.show_status(f"AIMS compiles the {name} to speed up the rest of the run.")
        self.saved[name] = math.inf
        return True
