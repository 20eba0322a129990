"""`solver`: use a NumPy function in a model."""

from collections.abc import Callable, Sequence
from functools import partial, update_wrapper
from typing import Any, Literal

import numpy as np
import pytensor.tensor as pt
from pytensor.graph import Variable

from pymc_aims.graph.retry_policy import DEFAULT_RETRIES, RetryPolicy
from pymc_aims.graph.solver import SolverOp
from pymc_aims.model.example_inputs import example_values
from pymc_aims.utils import checks


class Solver:
    """A function that `solver` has decorated. Called on model variables, it returns a variable.

    The attribute `function` is the undecorated function.
    """

    def __init__(
        self,
        function: Callable[..., Any],
        batched: bool,
        policy: RetryPolicy,
        shape: tuple[int, ...] | None,
    ) -> None:
        if not callable(function):
            raise TypeError(f"`solver` decorates a function, not {function!r}. Name its options.")
        update_wrapper(self, function, updated=())
        self.function = function
        self._shape = shape
        self._batched = batched
        self._policy = policy
        self._ops: dict[tuple[Any, ...], SolverOp] = {}

    def _find_output_shape(self, inputs: Sequence[Variable]) -> tuple[int, ...]:
        """Return the output's shape, from the first run at example inputs that works."""
        batched, error = self._batched, None
        for values in example_values(inputs):
            try:
                # Pass a batch of one point, or else turn each 0-d array into a scalar.
                arguments = [each[None] if batched else each[()] for each in values]
                output = np.asarray(self.function(*arguments), float)
            except Exception as caught:
                error = caught
                continue
            if batched and output.shape[:1] != (1,):
                raise TypeError(
                    f"A batched solver must return the points as its first axis, but for one point "
                    f"this one returned the shape {output.shape}. Mend it, or leave `batched` out."
                )
            # A single NaN may be how the solver reports a failure, so it does not show the shape.
            if output.size > 1 or not np.isnan(output).all():
                return output.shape[1:] if batched else output.shape
        reason = f" with {error!r}" if error else ""
        raise ValueError(
            "A solver is run once when the model is built, to find the shape of its output. That "
            f"failed{reason}. Mend the solver, or give the shape, as in "
            "@pm_aims.solver(shape=(10,))."
        ) from error

    def __call__(self, *arguments: Any) -> Variable:
        if not arguments:
            raise TypeError("A solver needs at least one input.")
        inputs = [pt.as_tensor(each, allow_xtensor_conversion=True) for each in arguments]
        # A constant, such as a number of time steps, may decide the output's shape. The key
        # therefore holds the value (`signature`) of each constant, and the shape of other inputs.
        key = tuple(v.signature() if hasattr(v, "signature") else v.type.shape for v in inputs)
        if key not in self._ops:
            # If an input's shape can change, the Op lets the output's shape change too.
            shapes_known = all(None not in each.type.shape for each in inputs)
            shape = self._find_output_shape(inputs) if self._shape is None else self._shape
            self._ops[key] = SolverOp(
                self.function, shape, shapes_known, self._batched, self._policy
            )
        return self._ops[key](*inputs)


def solver(
    function: Callable[..., Any] | None = None,
    *,
    batched: bool = False,
    retries: int = DEFAULT_RETRIES,
    on_error: Literal["raise", "reject"] = "raise",
    shape: int | Sequence[int] | None = None,
) -> Any:
    """Turn a function of NumPy arrays, which returns one array, into an Op for PyMC models.

    Parameters
    ----------
    function : callable
        Its arguments are the values of whatever it is called on in the model.
    batched : bool
        Whether it takes many points at once. They are then the first axis of every argument and of
        the result.
    retries : int
        How often a run that raises, or that gives a NaN, is tried again.
    on_error : {"raise", "reject"}
        What follows an exception at the last try. "raise" ends the sampling, and saves the work so
        far to a checkpoint that the error names. "reject" makes the outputs NaN, which gives the
        point zero likelihood. The run counts such points in the statistic `n_nan`, and warns.
    shape : int or tuple of int, optional
        The shape of the result at one point. Without it, the function is run once when the model
        is built, to find the shape.

    Returns
    -------
    callable
        It takes the model's variables, and gives a variable. It has no gradient. Its attribute
        `function` is the plain function.

    Examples
    --------
    >>> @pm_aims.solver(on_error="reject")
    ... def decay(rate):
    ...     return np.exp(-rate * np.arange(4))
    >>> with pm.Model():
    ...     pm.Normal("y", decay(pm.LogNormal("rate")), 0.05, observed=[1.0, 0.6, 0.4, 0.2])
    ...     idata = pm_aims.sample_aims(budget=100)
    """
    if on_error not in ("raise", "reject"):
        raise ValueError(f'`on_error` must be "raise" or "reject", not {on_error!r}.')
    decorate = partial(
        Solver,
        batched=bool(batched),
        policy=RetryPolicy(
            checks.whole_number("retries", retries, 0), rejects=on_error == "reject"
        ),
        shape=None
        if shape is None
        else tuple(checks.whole_number("shape", n) for n in np.ravel(shape)),
    )
    return decorate if function is None else decorate(function)
