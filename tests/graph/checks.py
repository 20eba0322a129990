"""Compare a batched function with PyTensor's own interpreter."""

import numpy as np
import pytensor
from pymc.pytensorf import compile as compile_graph
from pytensor.compile.mode import Mode

from pymc_aims.graph.batched import BatchedFunction

# These indices split a batch into parts of 1, 1, 1, 3 and 17 points, and the remainder.
SPLIT_POINTS = [1, 2, 3, 6, 23]


def evaluate_with_pytensor(flat, outputs, x):
    """Return the flattened outputs at each row of `x`, from PyTensor's Python backend."""
    with pytensor.config.change_flags(cxx=""), np.errstate(all="ignore"):
        mode = Mode("py", "fast_run").excluding("inplace", "fusion", "BlasOpt")
        function = compile_graph([flat], outputs, mode=mode, on_unused_input="ignore")
        return np.array([np.concatenate([np.ravel(v) for v in function(row)]) for row in x], float)


def assert_matches_pytensor(flat, outputs, x, rtol=1e-7):
    """Assert that the values match PyTensor's, and that splitting the batch changes no bit."""
    function = BatchedFunction(flat, {str(k): each for k, each in enumerate(outputs)})
    rows = function(x)
    np.testing.assert_allclose(
        rows[:6], evaluate_with_pytensor(flat, outputs, x[:6]), rtol, rtol / 100
    )
    np.testing.assert_array_equal(
        rows, np.vstack([function(part) for part in np.split(x, SPLIT_POINTS)])
    )
