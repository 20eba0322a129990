"""A PyMC model as the sampler's target."""

from collections.abc import Callable, Mapping
from copy import copy

import numpy as np
from numpy.random import Generator
from pytensor.graph import Variable

from pymc_aims.core.diagnostics import Diagnostic, Diagnostics, Kind
from pymc_aims.core.hints import Hints
from pymc_aims.graph.batched import RowError
from pymc_aims.graph.workload import Workload, pays
from pymc_aims.laplace.jacobian import MAX_DENSE_LATENTS
from pymc_aims.laplace.layers import find_layers
from pymc_aims.laplace.route import too_large
from pymc_aims.laplace.selection import ModelLatentVariables, largest_factor
from pymc_aims.model import hierarchy, support
from pymc_aims.model.graphs import Graphs
from pymc_aims.model.postprocessing import summary
from pymc_aims.modes.rays import COSTLY_REACH, FLAT_REACH, REACH
from pymc_aims.target.likelihood import Likelihood
from pymc_aims.target.prior import Normaliser, Prior
from pymc_aims.utils import status
from pymc_aims.utils.arrays import MAX_DENSE, Array, spaced

# So many draws are moved away from their centre by this share of their distance. If more than
# MAX_LOST of them then lose their likelihood, the edge lies within three standard deviations.
PROBES, WIDENING, MAX_LOST = 200, 0.3, 0.01

# Does what `Likelihood.run` does, wherever it likes.
Evaluator = Callable[[str, Array, Array | None, bool], Array]


class ModelTarget:
    """The posterior of the sampled variables, given that the others are held at `context`.

    Points have a column for each coordinate of the sampled variables. `context` is a whole flat
    vector, which may be changed in place between calls. `gradient` allows one to be derived, and
    `compiling` allows the densities to be compiled.
    """

    def __init__(
        self,
        graphs: Graphs,
        normalise: Normaliser,
        context: Array | None = None,
        auxiliary_outputs: Mapping[str, Variable] | None = None,
        gradient: bool = True,
        compiling: bool = True,
    ) -> None:
        support.check_size(graphs.layout, graphs.names)
        if (order := largest_factor(graphs)) > MAX_DENSE_LATENTS:
            reason = f"they have a dense covariance of {order:,} rows, over {MAX_DENSE_LATENTS:,}"
            raise too_large(int(graphs.layout.mask(graphs.names).sum()), reason)
        self.layout, self._may_differentiate = graphs.layout, gradient
        self.context = np.zeros(self.layout.dim) if context is None else context
        try:
            self.prior = Prior(graphs, self.context, normalise)
        except RowError as error:
            raise self._prior_error(error) from error.__cause__
        self.likelihood = Likelihood(graphs, self.prior.terms, auxiliary_outputs or {})
        self.runner: Evaluator = self.likelihood.run
        self.workload = Workload(
            {}, ("mode" in graphs.compile_kwargs or None) if compiling else False
        )
        self.columns = self.prior.density.columns
        self.discrete = self.layout.discrete[self.columns]
        self.dim = len(self.discrete)
        self.hints = self._hints(graphs)
        self.random = self.likelihood.function.random
        # A block's measured mass and draws hold only in the context where they were measured.
        self.exact_prior = self.prior.exact and (not self.prior.blocks or context is None)
        self.resolution = self.layout.resolution

    def _hints(self, graphs: Graphs) -> Hints:
        density = self.prior.density
        dense, leaves = self.dim <= MAX_DENSE, hierarchy.leaves(graphs, density)
        reach = np.where(self.layout.mask(self.prior.improper)[self.columns], FLAT_REACH, REACH)
        costly = self.likelihood.black_box or density.black_box
        names = np.repeat([s.name for s in self.layout], [s.size for s in self.layout])
        drawn = self.prior.few
        children = hierarchy.children(graphs)
        latents = ModelLatentVariables(
            graphs, graphs.terms, self.columns, self.context, drawn, -self.prior.log_mass, children
        )
        return Hints(
            layers=find_layers(graphs, density, drawn) if dense else (),  # only warps need them
            latents=None if (costly and dense) or not self._may_differentiate else latents,
            leaves=leaves,
            noises=hierarchy.noises(graphs, density, leaves),
            reach=reach.clip(max=COSTLY_REACH if costly else np.inf),
            names=tuple(names[self.columns].tolist()),
            likelihood=", ".join(map(repr, self.likelihood.terms)),
        )

    def on(self, runner: Evaluator) -> "ModelTarget":
        """The same target, whose likelihood is evaluated by `runner`."""
        other = copy(self)
        other.runner = runner
        return other

    def counting(self, saved: Mapping[str, float]) -> "ModelTarget":
        """The same target for one chain, which goes on from what its `workload` has `saved`."""
        other = copy(self)
        other.workload = Workload(saved, self.workload.compiling)
        return other

    def compile_ahead(self) -> None:
        """What every chain is sure to compile. Forked chains, and later calls, then share it."""
        forced = self.workload.compiling
        functions = (*self.prior.density.stages, self.likelihood.function)
        if due := [each for each in functions if (pays(each) if forced is None else forced)]:
            status.tell("AIMS compiles the densities that need it.")
        for function in due:
            function.compile()

    def _run(self, method: str, full: Array, seeds: Array | None) -> Array:
        name = "gradient" if method == "gradients" else "likelihood"
        compiled = self.workload.compiles(name, self.likelihood.function_for(method), len(full))
        rows = self.runner(method, full, seeds, compiled)
        undefined = np.flatnonzero(~(rows[:, 0] < np.inf))
        rows[undefined[self.likelihood.lost_to_rounding(full[undefined])], 0] = -np.inf
        for row in np.flatnonzero(rows[:, 0] == np.inf) if method != "gradients" else ():
            # A black box is not run again to find the cause, so the point is reported as NaN.
            unknown = self.likelihood.black_box and self.likelihood.may_round_to_infinity
            if not unknown and self.prior.is_plausible(full[row]):
                raise self.likelihood.infinite(full[row], None if seeds is None else seeds[[row]])
            rows[row, 0] = np.nan  # it has overflowed, at a wild point of our own
        return rows

    def rounding_diagnostics(self, draws: Array) -> Diagnostics:
        """Report posterior draws that border on points whose likelihood is lost to rounding."""
        likelihood = self.likelihood
        if likelihood.black_box or self.random or not likelihood.may_round_to_infinity:
            return ()
        x = draws[spaced(len(draws), PROBES)]
        x = np.where(self.discrete, x, x + WIDENING * (x - np.median(x, axis=0)))
        full = self.prior.density.embedded(x[self.log_prior(x) > -np.inf])
        infinite = full[likelihood.run("values", full, None)[:, 0] == np.inf] if len(full) else full
        if likelihood.lost_to_rounding(infinite).sum() <= MAX_LOST * len(x):
            return ()
        return (Diagnostic(Kind.ROUNDED_LIKELIHOOD, names=tuple(likelihood.terms)),)

    def draw_prior(self, n: int, rng: Generator) -> Array:
        return self.prior.draw(n, rng)

    def _prior_error(self, error: RowError) -> RuntimeError:
        names = ", ".join(map(repr, error.names))
        return RuntimeError(
            f"The prior of {names} raised {summary(error)}\n"
            f"at {self.layout.describe(error.point)}\n"
            "Mend it or its data, or have it return -inf where it cannot be computed."
        )

    def log_prior(self, x: Array) -> Array:
        try:
            return self.prior.log_density(x, self.workload)
        except RowError as error:
            raise self._prior_error(error) from error.__cause__

    def log_likelihood(self, x: Array, seeds: Array | None) -> Array:
        full = self.prior.density.embedded(x)
        return self._run("values", full, seeds)[:, 0] - self.prior.log_pseudo_prior(full)

    def rows(self, x: Array) -> Array:
        """The log likelihood, and then the by-products."""
        rows = self._run("values", full := self.prior.density.embedded(x), None)
        rows[:, 0] -= self.prior.log_pseudo_prior(full)
        return rows

    def auxiliary_outputs(self, x: Array) -> Array:
        """What a likelihood that is not random computes on the way."""
        return self._run("values", self.prior.density.embedded(x), None)[:, 1:]

    def has_gradient(self) -> bool:
        smooth = self._may_differentiate and not self.random
        return smooth and self.likelihood.gradient_function is not None

    def gradients(self, x: Array) -> tuple[Array, Array, Array]:
        full, pseudo_prior = self.prior.density.embedded(x), self.prior.density.pseudo_prior
        rows = self._run("gradients", full, None)[:, : self.likelihood.width("gradients")]
        of_prior, of_likelihood = np.split(rows[:, 1:], 2, axis=1)
        if pseudo_prior.names:
            grads = pseudo_prior.gradient(full)
            of_prior, of_likelihood = of_prior + grads, of_likelihood - grads
        log_like = rows[:, 0] - self.prior.log_pseudo_prior(full)
        return log_like, of_prior[:, self.columns], of_likelihood[:, self.columns]
