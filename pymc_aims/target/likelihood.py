"""The log likelihood, and the gradients, of batches of whole flat vectors."""

import logging
import warnings
from collections.abc import Collection, Mapping
from functools import cached_property
from typing import Protocol

import numpy as np
import pytensor
import pytensor.tensor as pt
from pytensor.graph import Variable

from pymc_aims.graph.batched import Batched, DataError, RowError
from pymc_aims.graph.black_boxes import black_boxes
from pymc_aims.graph.rewriting import compiling
from pymc_aims.model.graphs import Graphs, total
from pymc_aims.model.postprocessing import Describer, Packing, summary
from pymc_aims.model.rounding import with_bounded_logarithms
from pymc_aims.utils.arrays import Array
from pymc_aims.utils.guesses import NotApplicableError, pytensor_may_refuse

logger = logging.getLogger("pymc")


class Evaluable(Protocol):
    """What workers run: a model's `Likelihood`, or its solvers alone."""

    def function_for(self, method: str) -> Batched: ...

    def run(self, method: str, x: Array, seeds: Array | None, compiled: bool = False) -> Array: ...


class BatchError(RuntimeError):
    """An evaluation raised. `done` has the results that its batch had by then, by their rows."""

    done: Mapping[int, Array] = {}


class Likelihood:
    """Every term of the model but the `priors`. This is what workers are sent.

    Each row of results ends in the `auxiliary_outputs`, packed.
    """

    def __init__(
        self, graphs: Graphs, priors: Collection[str], auxiliary_outputs: Mapping[str, Variable]
    ) -> None:
        self.terms = {name: term for name, term in graphs.terms.items() if name not in priors}
        self.priors = {name: term for name, term in graphs.terms.items() if name in priors}
        self.auxiliary_outputs = Packing.outputs(auxiliary_outputs)
        self.black_box = any(black_boxes(self.terms.values()))
        # The order of the outputs decides which Simulator gets which generator.
        # Checkpoints rely on that.
        self.function = graphs.function((self.terms or {"": total([])}) | self.auxiliary_outputs)
        self._flat, self._compile_kwargs = graphs.flat, graphs.compile_kwargs
        self._pieces = list(graphs.pieces.values())
        self._moving = [
            v for v in map(graphs.pieces.__getitem__, graphs.names) if "float" in v.dtype
        ]
        self.describe, self._dim = Describer(graphs), graphs.layout.dim

    def width(self, method: str) -> int:
        """The number of columns before the by-products."""
        return 1 + 2 * self._dim if method == "gradients" else 1

    def function_for(self, method: str) -> Batched:
        function = self.gradient_function if method == "gradients" else self.function
        assert function is not None
        return function

    def run(self, method: str, x: Array, seeds: Array | None, compiled: bool = False) -> Array:
        """Rows that begin with the log likelihood. A random one takes a seed for each point.

        The method "values" has no more, and "gradients" has the log prior's gradient and the log
        likelihood's.
        """
        try:
            rows = self.function_for(method)(x, seeds, compiled)
        except RowError as error:
            names = [name for name in error.names if name in self.terms] or self.terms
            names = names or [*error.names[-1:]]  # there are only by-products
            failure = BatchError(
                f"The likelihood of {', '.join(map(repr, names))} raised {summary(error)}\n"
                f"at {self.describe(error.point)}\n"
                "Mend it or its data, narrow the priors, or have it return -inf where it cannot "
                "be computed."
            )
            failure.done = {k: self._results(method, v[None])[0] for k, v in error.done.items()}
            raise failure from error.__cause__
        return self._results(method, rows)

    def _results(self, method: str, rows: Array) -> Array:
        if method == "gradients":
            return rows
        n_terms = len(self.terms) or 1
        with np.errstate(over="ignore", invalid="ignore"):
            return np.column_stack([rows[:, :n_terms].sum(1), rows[:, n_terms:]])

    @cached_property
    def _bounded_terms(self) -> list[Variable] | None:
        return with_bounded_logarithms(list(self.terms.values()), self._moving)

    @property
    def may_round_to_infinity(self) -> bool:
        """Whether it takes the logarithm of something that may round to zero."""
        return self._bounded_terms is not None

    @cached_property
    def _bounded_function(self) -> Batched:
        return Batched(self._flat, {"": total(self._bounded_terms or ())}, self._compile_kwargs)

    def lost_to_rounding(self, x: Array) -> Array:
        """Mark those of the points with +inf or NaN at which rounding is the only cause."""
        if self.black_box or self.function.random or not (len(x) and self.may_round_to_infinity):
            return np.zeros(len(x), bool)
        return self._bounded_function.or_nan(x, 1)[:, 0] < np.inf

    def infinite(self, point: Array, seed: Array | None) -> ValueError:
        """The error for a log likelihood of +inf."""
        terms = self.function(point[None], seed)[0, : len(self.terms)]
        return ValueError(
            f"The log likelihood of {list(self.terms)[np.nan_to_num(terms).argmax()]!r} is +inf at "
            f"{self.describe(point)}, so the posterior cannot be normalised. Look for "
            "data on the edge of the support (a 0 under a Gamma or Beta), and censor it."
        )

    def _grads(self, logp: Variable) -> list[Variable]:
        """By each variable in turn. Those of integers, and of variables that are held, are zero."""
        with pytensor_may_refuse("differentiate the density"):
            found = pytensor.grad(logp, self._moving, disconnected_inputs="ignore")
        grads = dict(zip(self._moving, found, strict=True))
        return [grads.get(each, pt.zeros(each.type.shape)) for each in self._pieces]

    @cached_property
    def gradient_function(self) -> Batched | None:
        """Made on first use, as most runs have none. None if the model has no gradient."""
        log_prior, log_like = total(self.priors.values()), total(self.terms.values())
        try:
            with compiling():
                warnings.simplefilter("ignore")
                grads = [*self._grads(log_prior), *self._grads(log_like)]
            outputs = {"": log_like} | {f"/slope {k}": each for k, each in enumerate(grads)}
            return Batched(self._flat, outputs | self.auxiliary_outputs, self._compile_kwargs)
        except (NotApplicableError, DataError) as error:
            logger.debug("AIMS goes without gradients: %s", error)
            return None

    def read_data(self) -> None:
        """The model's other functions are kept current by its `Graphs`."""
        for name in ("gradient_function", "_bounded_function"):
            if (function := vars(self).get(name)) is not None:
                function.read_data()
