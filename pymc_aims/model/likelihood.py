"""The log likelihood, and the gradients, of batches of whole flat vectors."""

import logging
import warnings
from collections.abc import Collection
from functools import cached_property

import numpy as np
import pytensor
import pytensor.tensor as pt

from pymc_aims.arrays import Array
from pymc_aims.model.batched import Batched, RowError
from pymc_aims.model.graphs import Graphs
from pymc_aims.model.names import Describer

logger = logging.getLogger("pymc")


class Likelihood:
    """Every term of the model but the priors of `names`. This is what workers are sent."""

    def __init__(self, graphs: Graphs, names: Collection[str]) -> None:
        self.terms = [name for name in graphs.terms if name not in names]
        self.function = graphs.compile([graphs.total([name]) for name in self.terms or [""]])
        self._graphs = (graphs.flat, graphs.total(names), graphs.total(self.terms))
        self._compile_kwargs = graphs.compile_kwargs
        self._describe = Describer(graphs)

    def run(self, method: str, x: Array, seeds: Array | None) -> Array:
        """Call "values" or "gradients"."""
        return self.values(x, seeds) if method == "values" else self.gradients(x)

    def _call(self, function: Batched, x: Array, seeds: Array | None) -> Array:
        try:
            return function(x, seeds)
        except RowError as error:
            cause = error.__cause__
            summary = f"{type(cause).__name__}: {cause}".partition("\n")[0]
            raise RuntimeError(
                f"The likelihood raised {summary}\nat {self._describe(error.point)}\n"
                "Mend it, narrow the priors, or have it return -inf where it cannot be computed."
            ) from cause

    def values(self, x: Array, seeds: Array | None) -> Array:
        """Log likelihoods (n,). A random likelihood takes a seed for each point."""
        terms = self._call(self.function, x, seeds)
        if (terms == np.inf).any():
            row, column = np.argwhere(terms == np.inf)[0]
            raise ValueError(
                f"The log likelihood of {self.terms[column]!r} is +inf at "
                f"{self._describe(x[row])}, so the posterior cannot be normalised. Look for "
                "data on the edge of the support (a 0 under a Gamma or Beta), and censor it."
            )
        with np.errstate(over="ignore"):
            return terms.sum(1)

    @cached_property
    def gradient_function(self) -> Batched | None:
        """Compiled on first use, as most runs have none. None if the model has no gradient."""
        flat, log_prior, log_like = self._graphs
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")
                slopes = [
                    pytensor.grad(total, flat, disconnected_inputs="ignore")
                    for total in (log_prior, log_like)
                ]
                return Batched(
                    flat, pt.concatenate([log_like[None], *slopes]), self._compile_kwargs
                )
        except Exception as error:
            logger.debug("AIMS goes without gradients: %s", error)
            return None

    def gradients(self, x: Array) -> Array:
        """Rows of the log likelihood, the log prior's gradient and the log likelihood's."""
        assert self.gradient_function is not None
        return self._call(self.gradient_function, x, None)
