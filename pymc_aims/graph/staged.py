"""Evaluate a function of several arrays, some of which were computed at an earlier stage.

The Laplace approximation, for example, evaluates many values of the latent variables for one value
of the hyperparameters. The arrays from the earlier stage are then the same for the whole batch, so
a large matrix among them is applied to all points together by BLAS, as a data matrix is.
"""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
from pytensor.graph import Variable

from pymc_aims.graph import values as batch
from pymc_aims.graph.batched import evaluate_prelude
from pymc_aims.graph.prepared import prepare_graph
from pymc_aims.graph.recording import record
from pymc_aims.graph.rules.products import batch_invariant
from pymc_aims.graph.tape import StepFailure, Tape
from pymc_aims.utils.arrays import Array


class StagedFunction:
    """Computes `outputs` from `inputs`, and from the arrays `given` by an earlier stage.

    Arguments and results are batched values, with the points as their last axis. Unlike
    `BatchedFunction`, this never compiles its graph, and the last bits of a result may depend on
    the batch's size.
    """

    def __init__(
        self,
        inputs: Sequence[Variable],
        given: Sequence[Variable],
        outputs: Sequence[Variable],
        mode: object = None,
    ) -> None:
        options = {"mode": mode} if mode else {}
        graph, self._shared = prepare_graph([*inputs, *given], outputs, options)
        self._prelude, self.body = graph.prelude, graph.body
        self._n_inputs, self._n_given = len(inputs), len(given)
        self.read_data()

    def read_data(self) -> None:
        """Set `data` to the prelude's outputs for the shared variables' current values."""
        self.data = evaluate_prelude(self._prelude, self._shared, ())

    def __getstate__(self) -> dict[str, Any]:
        """Pickle the current data without the prelude, so a copy cannot read new data."""
        return {name: getattr(self, name) for name in ("body", "data", "_n_inputs", "_n_given")}

    def _record(self, n_varying: int) -> Tape:
        """Return a tape on which the first `n_varying` inputs may differ between points."""
        body = self.body
        return record(body.inputs, body.outputs, body.inputs[:n_varying], body.mode)

    @cached_property
    def _tape_for_fixed_given(self) -> Tape:
        return self._record(self._n_inputs)

    @cached_property
    def _tape_for_varying_given(self) -> Tape:
        return self._record(self._n_inputs + self._n_given)

    def __call__(self, inputs: Sequence[Array], given: Sequence[Array] = ()) -> list[Array] | None:
        """Return the outputs (*shape, n), or None if every point raises an error.

        The `given` arrays have either one column or n. At a point that raises, floating-point
        outputs are NaN and other outputs are zero.
        """
        n = batch.n_points(inputs)
        given_is_fixed = batch.n_points(given) == 1
        tape = self._tape_for_fixed_given if given_is_fixed else self._tape_for_varying_given
        token = batch_invariant.set(False)
        try:
            with np.errstate(all="ignore"):
                parts = list(tape.run_in_parts(*inputs, *given, *self.data))
        finally:
            batch_invariant.reset(token)
        succeeded = [
            (columns, outputs) for columns, outputs in parts if not isinstance(outputs, StepFailure)
        ]
        if not succeeded:
            return None
        first_columns, first_outputs = succeeded[0]
        if len(first_columns) == n:
            return [batch.broadcast_points(each, n) for each in first_outputs]
        fill_values = [
            np.full_like(each[..., :1], np.nan if each.dtype.kind == "f" else 0)
            for each in first_outputs
        ]
        failed = np.setdiff1d(np.arange(n), np.concatenate([columns for columns, _ in succeeded]))
        return batch.merge_parts([*succeeded, (failed, fill_values)])
