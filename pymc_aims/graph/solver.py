"""The Op that `pymc_aims.solver` makes of a NumPy function."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.graph import Apply, Op, Variable

from pymc_aims.graph.retrying import RetryPolicy
from pymc_aims.graph.values import PointError
from pymc_aims.utils.arrays import Array


class SolverOp(Op):
    """A run fails if it raises or gives a NaN. `shape` is the output's, as it was last seen.

    With `fixed` it can have no other. A `batched` function gets the points as every first axis.
    """

    def __init__(
        self,
        function: Callable[..., Any],
        shape: tuple[int, ...],
        fixed: bool,
        batched: bool,
        policy: RetryPolicy,
    ) -> None:
        self.function, self.shape, self.fixed = function, shape, fixed
        self.batched, self.policy = batched, policy

    def __str__(self) -> str:
        return f"solver({getattr(self.function, '__name__', 'function')})"

    @property
    def retries(self) -> int:
        return self.policy.retries

    def once(self) -> "SolverOp":
        """For a caller that counts each run, and tries again by itself."""
        return SolverOp(self.function, self.shape, self.fixed, self.batched, RetryPolicy())

    def make_node(self, *inputs: Variable) -> Apply:
        shape = [each if self.fixed or each == 1 else None for each in self.shape]
        return Apply(self, [*map(pt.as_tensor, inputs)], [pt.tensor(dtype="float64", shape=shape)])

    def _run(self, stacks: Sequence[Array]) -> Array:
        """The function may write to its arguments, so they are copies."""
        if self.batched:
            return np.asarray(self.function(*(each.copy() for each in stacks)), float)
        return np.asarray(self.function(*(each[0].copy() for each in stacks)), float)[None]

    def _checked(self, outputs: Array, n: int) -> Array:
        if outputs.shape[1:] != self.shape and outputs.size <= n and np.isnan(outputs).all():
            return np.full((n, *self.shape), np.nan)  # a bare NaN or None, for a failure
        shaped = (
            outputs.shape[1:] == self.shape if self.fixed else outputs.ndim == 1 + len(self.shape)
        )
        if not shaped or len(outputs) != n:
            got, wanted = (outputs.shape, (n, *self.shape))
            raise TypeError(
                f"{self} returned the shape {got[not self.batched :]}, where "
                f"{wanted[not self.batched :]} was expected. It must always return one shape."
            )
        self.shape = outputs.shape[1:]
        return outputs

    def _tried(self, stacks: Sequence[Array], tries: int) -> Array:
        """Return the output at one point, with shape (1, *shape), after at most `tries` runs."""
        return self.policy.run(partial(self._run, stacks), partial(self._checked, n=1), tries)

    def on_batch(self, *stacks: Array) -> Array:
        """The points at which a batch fails are tried again one by one."""
        n, k = len(stacks[0]), 0
        try:
            try:
                outputs, tries = self._run(stacks), self.retries
            except Exception:
                if not self.policy.handles_failures:
                    raise
                outputs, tries = np.full(1, np.nan), max(self.retries, 1)
            outputs = self._checked(outputs, n).copy()
            for k in np.isnan(outputs).reshape(n, -1).any(1).nonzero()[0].tolist() if tries else ():
                outputs[k] = self._tried([each[k : k + 1] for each in stacks], tries)[0]
        except Exception as error:
            raise PointError(k) from error
        return outputs

    def perform(self, node: Apply, inputs: Sequence[Any], storage: list[list[Any]]) -> None:
        storage[0][0] = self._tried([np.asarray(v)[None] for v in inputs], 1 + self.retries)[0, ...]
