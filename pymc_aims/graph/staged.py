"""A function of arrays, given others that were computed at an earlier stage.

One value of the `given` arrays may serve a whole batch. A large matrix among them then meets that
batch in one call of BLAS, as data do.
"""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
from pytensor.graph import Variable

from pymc_aims.graph import values as batch
from pymc_aims.graph.batched import computed_data, prepared
from pymc_aims.graph.recording import record
from pymc_aims.graph.rules.linalg import same_bits
from pymc_aims.graph.tape import Failure, Tape
from pymc_aims.utils.arrays import Array


class Staged:
    """All values are held as in `values.py`, with the points last. Nothing is compiled."""

    def __init__(
        self,
        inputs: Sequence[Variable],
        given: Sequence[Variable],
        outputs: Sequence[Variable],
        mode: object = None,
    ) -> None:
        ready, self._shared = prepared([*inputs, *given], outputs, {"mode": mode} if mode else {})
        self._prelude, self.body, self._counts = (
            ready.prelude,
            ready.body,
            (len(inputs), len(given)),
        )
        self.read_data()

    def read_data(self) -> None:
        """Take the shared variables' current values."""
        self.data = computed_data(self._prelude, self._shared, ())

    def __getstate__(self) -> dict[str, Any]:
        return {"body": self.body, "data": self.data, "_counts": self._counts}

    def _tape(self, varying: int) -> Tape:
        return record(
            self.body.inputs, self.body.outputs, self.body.inputs[:varying], self.body.mode
        )

    @cached_property
    def _sharing(self) -> Tape:
        return self._tape(self._counts[0])

    @cached_property
    def _separate(self) -> Tape:
        return self._tape(sum(self._counts))

    def __call__(self, inputs: Sequence[Array], given: Sequence[Array] = ()) -> list[Array] | None:
        """The outputs, which are NaN or zero at a point that raises. None if all points do."""
        n, tape = batch.count(inputs), self._sharing if batch.count(given) == 1 else self._separate
        token = same_bits.set(False)
        try:
            with np.errstate(all="ignore"):
                parts = list(tape.parts(*inputs, *given, *self.data))
        finally:
            same_bits.reset(token)
        sound = [(own, values) for own, values in parts if not isinstance(values, Failure)]
        if not sound:
            return None
        if len(sound[0][0]) == n:
            return [batch.widened(each, n) for each in sound[0][1]]
        blanks = [
            np.full_like(v[..., :1], np.nan if v.dtype.kind == "f" else 0) for v in sound[0][1]
        ]
        failed = np.setdiff1d(np.arange(n), np.concatenate([own for own, _ in sound]))
        return batch.gathered([*sound, (failed, blanks)])
