"""A PyMC model as the sampler's target."""

from collections.abc import Callable, Collection

import numpy as np
from numpy.random import Generator

from pymc_aims.arrays import Array
from pymc_aims.model import support
from pymc_aims.model.batched import RowError
from pymc_aims.model.graphs import Graphs
from pymc_aims.model.hierarchy import ModelHierarchy
from pymc_aims.model.likelihood import Likelihood
from pymc_aims.model.prior import Normaliser, Prior


class ModelTarget:
    """The posterior of the named variables, given that the others are held at `context`.

    Points have a column for each coordinate of the named variables. `context` is a whole flat
    vector, which may be changed in place between calls.
    """

    def __init__(
        self,
        graphs: Graphs,
        names: Collection[str],
        normalise: Normaliser,
        context: Array | None = None,
    ) -> None:
        support.check_size(graphs.layout, names)
        self.layout = graphs.layout
        self.context = np.zeros(self.layout.dim) if context is None else context
        self.prior = Prior(graphs, names, self.context, normalise)
        self.likelihood = Likelihood(graphs, names)
        hierarchy = ModelHierarchy(graphs, names, self.prior.density)
        self.hierarchy = hierarchy if hierarchy.depth else None
        # What evaluates the likelihood's batches; a pool of workers may take its place.
        self.runner: Callable[[str, Array, Array | None], Array] = self.likelihood.run
        self.columns = self.prior.density.columns
        self.lattice = self.layout.lattice[self.columns]
        self.dim = len(self.lattice)
        self.random = self.likelihood.function.random
        # A block's measured mass and draws hold only in the context where they were measured.
        self.exact_prior = self.prior.exact and (
            self.prior.block is None or bool(self.columns.all())
        )
        single = any(slot.dtype == "float32" for slot in self.layout)
        self.resolution = float(np.finfo("float32" if single else "float64").eps)

    def _run(self, method: str, x: Array, seeds: Array | None) -> Array:
        return self.runner(method, self.prior.density.embedded(x), seeds)

    def draw_prior(self, n: int, rng: Generator) -> Array:
        return self.prior.draw(n, rng)

    def log_prior(self, x: Array) -> Array:
        try:
            return self.prior.log_density(x)
        except RowError as error:
            raise RuntimeError(
                f"The prior's log density raised at {self.layout.describe(error.point)}. "
                "Have it return -inf where it cannot be computed."
            ) from error.__cause__

    def log_likelihood(self, x: Array, seeds: Array | None) -> Array:
        return self._run("values", x, seeds) - self.prior.log_stand_in(x)

    def has_gradient(self) -> bool:
        smooth = not (self.random or self.lattice.any() or self.prior.imputed.any())
        return smooth and self.likelihood.gradient_function is not None

    def gradients(self, x: Array) -> tuple[Array, Array, Array]:
        rows = self._run("gradients", x, None)
        of_prior, of_likelihood = np.split(rows[:, 1:], 2, axis=1)
        return rows[:, 0], of_prior[:, self.columns], of_likelihood[:, self.columns]

    def describe_likelihood(self) -> str:
        return ", ".join(map(repr, self.likelihood.terms))
