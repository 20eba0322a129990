"""The Op that `pymc_aims.solver` makes of a NumPy function."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.graph import Apply, Op, Variable

from pymc_aims.graph.retry_policy import RetryPolicy
from pymc_aims.graph.values import PointError
from pymc_aims.utils.arrays import Array


class SolverOp(Op):
    """Runs a user's `function`, and retries by `policy` if it raises or returns a NaN.

    `shape` is the output's shape at one point. If `fixed` is true it may never change. Otherwise
    only the number of dimensions is fixed, and `shape` follows the latest output. A `batched`
    function takes and returns arrays whose first axis runs over the points.
    """

    def __init__(
        self,
        function: Callable[..., Any],
        shape: tuple[int, ...],
        fixed: bool,
        batched: bool,
        policy: RetryPolicy,
    ) -> None:
        self.function = function
        self.shape = shape
        self.fixed = fixed
        self.batched = batched
        self.policy = policy

    def __str__(self) -> str:
        return f"solver({getattr(self.function, '__name__', 'function')})"

    @property
    def retries(self) -> int:
        return self.policy.retries

    def without_retries(self) -> "SolverOp":
        """Return a copy that runs once and lets exceptions through, for `emulation` to retry."""
        return SolverOp(self.function, self.shape, self.fixed, self.batched, RetryPolicy())

    def make_node(self, *inputs: Variable) -> Apply:
        # A length of 1 is always declared, since PyTensor broadcasts no other axis.
        shape = [each if self.fixed or each == 1 else None for each in self.shape]
        return Apply(self, [*map(pt.as_tensor, inputs)], [pt.tensor(dtype="float64", shape=shape)])

    def _run(self, stacks: Sequence[Array]) -> Array:
        """Run the function once on inputs whose first axis runs over the points.

        Unless it is batched, there must be one point. It gets copies, since it may write to its
        arguments.
        """
        if self.batched:
            return np.asarray(self.function(*(each.copy() for each in stacks)), float)
        return np.asarray(self.function(*(each[0].copy() for each in stacks)), float)[None]

    def _check_shape(self, outputs: Array, n: int) -> Array:
        """Return the outputs of `n` points, or raise a TypeError if they have the wrong shape."""
        if outputs.shape[1:] != self.shape and outputs.size <= n and np.isnan(outputs).all():
            # A solver may report a failure by a single NaN, or by None.
            return np.full((n, *self.shape), np.nan)
        has_right_shape = (
            outputs.shape[1:] == self.shape if self.fixed else outputs.ndim == 1 + len(self.shape)
        )
        if not has_right_shape or len(outputs) != n:
            got, wanted = outputs.shape, (n, *self.shape)
            if not self.batched:
                got, wanted = got[1:], wanted[1:]
            raise TypeError(
                f"{self} returned the shape {got}, where "
                f"{wanted} was expected. It must always return one shape."
            )
        self.shape = outputs.shape[1:]
        return outputs

    def _run_with_retries(self, stacks: Sequence[Array], tries: int) -> Array:
        """Return the output at one point, with shape (1, *shape), after at most `tries` runs."""
        return self.policy.run(partial(self._run, stacks), partial(self._check_shape, n=1), tries)

    def on_batch(self, *stacks: Array) -> Array:
        """Return a batched function's outputs (n, *shape), and retry failed points one by one.

        An exception is raised as a `PointError` that holds the index of the point being retried.
        If it comes from the first run, on the whole batch, that index is 0.
        """
        n, k = len(stacks[0]), 0
        try:
            try:
                outputs, tries = self._run(stacks), self.retries
            except Exception:
                if not self.policy.handles_failures:
                    raise
                # The point at fault is unknown, so every point is run on its own at least once.
                outputs, tries = np.full(1, np.nan), max(self.retries, 1)
            outputs = self._check_shape(outputs, n).copy()
            for k in np.isnan(outputs).reshape(n, -1).any(1).nonzero()[0].tolist() if tries else ():
                outputs[k] = self._run_with_retries([each[k : k + 1] for each in stacks], tries)[0]
        except Exception as error:
            raise PointError(k) from error
        return outputs

    def perform(self, node: Apply, inputs: Sequence[Any], storage: list[list[Any]]) -> None:
        storage[0][0] = self._run_with_retries(
            [np.asarray(v)[None] for v in inputs], 1 + self.retries
        )[0, ...]
