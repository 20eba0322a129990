"""Normalise the product of a prior and the Potentials that were declared as priors.

The *base* is the prior without those Potentials, in which a variable with an improper prior has a
pseudo-prior. The product's mass is the mean of the Potentials' exponential under the base. Where
enough base draws carry weight, plain Monte Carlo gives that mean and rejection gives exact draws.
Otherwise the sampler anneals from the base to the product, as it would for a model without data.

A Potential may also be the proper prior of a `Flat` variable, whose pseudo-prior is then divided
out. One whose mass is infinite, or depends on a variable that stays improper, has no normalising
constant. It is left as it is, and the prior is improper.
"""

from collections.abc import Callable, Collection, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.random import Generator
from scipy import stats

from pymc_aims.core.hints import Hints
from pymc_aims.core.target import FunctionTarget
from pymc_aims.laplace.layers import find_layers
from pymc_aims.laplace.selection import latents_of
from pymc_aims.model import support
from pymc_aims.model.conditionals import conditionals
from pymc_aims.model.density import PSEUDO_PRIOR_DF, LogDensity, PseudoPrior
from pymc_aims.model.graphs import Graphs, total
from pymc_aims.target.constrained_draws import feasible_draws
from pymc_aims.target.constraints import violation
from pymc_aims.target.prior_mass import Conditionally, StoredPriorDraws, anneal_without_data
from pymc_aims.utils import status
from pymc_aims.utils.arrays import MAX_DENSE, Array, or_impossible
from pymc_aims.utils.caching import Memory

BATCH_DRAWS, BATCH_VALUES = 50_000, 2_000_000  # limits on one batch of base draws, for memory
MAX_BATCHES = 100  # they take a few seconds
MIN_ACCEPT_RATE = 0.005  # under it, annealing is cheaper than rejection
WANTED_SE = 0.003  # of the log mass, which is then well under the error of the evidence
MIN_FEASIBLE = 10  # draws that meet the constraints, from which Metropolis steps can spread
FAR = np.array([1e8, 1e10, 1e12])  # distances at which the mass of a proper prior must be falling
FAR_LOG = np.array([60.0, 120.0, 240.0])  # the same on a logarithmic scale, short of overflow
WIDTHS = np.geomspace(1, 1e12, 25)  # distances at which the mass of a wide prior is looked for
WIDER = 10.0  # times a pseudo-prior's width, up to which its heavy tails reach well enough
MAX_DISCREPANCY = 4.0  # Kolmogorov's √n D; independent draws exceed 2 once in 1,500 times
REMEMBERED = 4  # measured priors, each with a pool of some megabytes

Draw = Callable[[int, Generator], Array]


class InfeasibleError(ValueError):
    """No point was found that meets the constraints."""


class Base(NamedTuple):
    """The normalised prior of some variables, without the Potentials."""

    density: LogDensity
    log_mass: float
    draw: Draw
    exact: bool


# Gives the base over at least the named variables, with other pseudo-priors if they are given.
BaseOf = Callable[[set[str], PseudoPrior | None], Base]


@dataclass(frozen=True)
class Rejection:
    """Draws from the base, each accepted with probability exp(`log_weight` − `log_bound`)."""

    log_mass: float
    log_mass_se: float
    log_bound: float
    product: "ConstrainedPrior"

    def draw(self, n: int, rng: Generator) -> Array:
        accepted, lacking = [np.empty((0, self.product.dim))], n
        rate = np.exp(self.log_mass - self.log_bound)
        while lacking > 0:
            x = self.product.base_draws(int(lacking / rate) + 10, rng)
            log_weights = self.product.log_weight(x) - self.log_bound
            accepted.append(x[log_weights + rng.standard_exponential(len(x)) > 0])
            lacking -= len(accepted[-1])
        return np.vstack(accepted)[:n]


Measured = Rejection | StoredPriorDraws | Conditionally

_measured = Memory[Measured](REMEMBERED)


class ConstrainedPrior:
    """The base times some `potentials`, over the variables they read and all ancestors of those.

    The variables `completed` have an improper prior of their own, which the Potentials make proper.
    """

    def __init__(
        self,
        graphs: Graphs,
        base_of: BaseOf,
        potentials: Sequence[str],
        completed: Collection[str],
        pseudo_prior: PseudoPrior | None = None,
    ) -> None:
        self.graphs, self.potentials, self.completed = graphs, potentials, set(completed)
        self.base = base_of(dependencies(graphs, potentials), pseudo_prior)
        self.columns, pseudo_prior = self.base.density.columns, self.base.density.pseudo_prior
        self.dim, self._completed = int(self.columns.sum()), graphs.layout.mask(completed)
        self.names = graphs.layout.names_in(self.columns)
        self._terms = {name: graphs.terms[name] for name in [*sorted(completed), *potentials]}
        self._function = graphs.function(self._terms)
        self.density = LogDensity(
            graphs,
            self.names,
            self.base.density.context,
            pseudo_prior.without(graphs, completed),
            potentials,
        )

    def base_draws(self, n: int, rng: Generator) -> Array:
        """Return up to a batch of draws, without those that have overflowed."""
        x = self.base.draw(min(n, BATCH_DRAWS, BATCH_VALUES // self.dim), rng)
        return x[np.isfinite(x).all(1)]

    def log_base(self, x: Array) -> Array:
        return self.base.density(x) - self.base.log_mass

    def log_weight(self, x: Array) -> Array:
        """Return the log ratio of the product to the base, at points within the base's support."""
        if not len(x):
            return np.empty(0)
        full, pseudo_prior = self.density.embedded(x), self.base.density.pseudo_prior
        values = self._function(full).sum(1) - pseudo_prior.log_density(full, self._completed)
        return or_impossible(values)

    @cached_property
    def _violation(self) -> Callable[[Array], Array]:
        factors = [self.graphs.factors[name] for name in self._terms]
        logp = total(self._terms.values())
        return self.graphs.function({"logp": logp, "violation": violation(factors)})

    def violation(self, x: Array) -> Array:
        """Return zero where the product is positive, and otherwise a distance from there."""
        full = self.density.embedded(x)
        logp, distance = self._violation(full).T
        distance = np.nan_to_num(distance, nan=np.inf) + np.finfo(float).tiny
        return np.where(np.isfinite(logp), 0.0, distance)

    @cached_property
    def feasible(self) -> Array:
        """Draws from the base at which the product is positive."""
        rng = np.random.default_rng(0)
        x = self.base_draws(BATCH_DRAWS, rng)
        x = x[self.log_base(x) > -np.inf]
        found = feasible_draws(x, self.log_base, self.violation, rng)
        if found is None and len(hits := self._hits(rng)):
            found = feasible_draws(np.vstack([hits, x]), self.log_base, self.violation, rng)
        if found is None:
            raise InfeasibleError(
                f"The prior Potential {_listed(self.potentials)} is -inf or NaN at every point "
                "that was tried, so the prior has no mass. Check that its constraints can be met. "
                "Write an equality as a Deterministic, and an inequality with < or >."
            )
        return found

    def _hits(self, rng: Generator) -> Array:
        """Return base draws that meet the constraints by chance, if no distance leads there."""
        hits = np.empty((0, self.dim))
        for _ in range(MAX_BATCHES):
            x = self.base_draws(BATCH_DRAWS, rng)
            if len(hits := np.vstack([hits, x[self.log_weight(x) > -np.inf]])) >= MIN_FEASIBLE:
                break
        return hits

    def has_endless_mass(self, names: Collection[str]) -> bool:
        """Return whether the mass fails to fall off as the named variables move away together."""
        layout = self.graphs.layout
        moving = layout.mask(names)[self.columns]
        logs = any(slot.name in names and slot.name != slot.value_name for slot in layout)
        distances = FAR_LOG if logs else FAR
        for sign in (1, -1):
            x = self.feasible[0] + sign * distances[:, None] * moving
            log_masses = self.density(x) + np.log(distances)
            if np.isfinite(log_masses).all() and (np.diff(log_masses) > -1e-3).all():
                return True
        return False

    def wider_pseudo_prior(self) -> PseudoPrior | None:
        """Return pseudo-priors that reach the product's mass, or None if the present ones do.

        The weights are otherwise unbounded, as for a flat variable with a very wide prior.
        """
        layout, pseudo_prior = self.graphs.layout, self.base.density.pseudo_prior
        widths = pseudo_prior.widths.copy()
        for slot in layout:
            if slot.name in self.completed and slot.name == slot.value_name:
                shifts = np.r_[WIDTHS, -WIDTHS][:, None] * layout.mask([slot.name])[self.columns]
                log_masses = self.density(self.feasible[0] + shifts) + np.tile(np.log(WIDTHS), 2)
                if (width := np.tile(WIDTHS, 2)[log_masses.argmax()]) > WIDER * widths[slot.start]:
                    widths[slot.span] = width
        return (
            None if (widths == pseudo_prior.widths).all() else replace(pseudo_prior, widths=widths)
        )

    def _by_rejection(self) -> Rejection | None:
        rng, log_weights = np.random.default_rng(0), np.empty(0)
        for _ in range(MAX_BATCHES):
            log_weights = np.r_[log_weights, self.log_weight(self.base_draws(BATCH_DRAWS, rng))]
            if (bound := log_weights.max()) == -np.inf:
                return None
            weights = np.exp(log_weights - bound)
            if (rate := weights.mean()) < max(MIN_ACCEPT_RATE, MIN_FEASIBLE / len(weights)):
                return None
            if (se := weights.std() / rate / np.sqrt(len(weights))) < WANTED_SE:
                break
        return Rejection(float(bound + np.log(rate)), float(se), float(bound), self)

    def _by_annealing(self) -> StoredPriorDraws | Conditionally:
        rough = self.feasible
        layers = find_layers(self.graphs, self.density, rough, self.potentials)
        target = FunctionTarget(
            self.dim,
            self.base.draw,
            self.log_base,
            self.log_weight,
            self.graphs.layout.discrete[self.columns],
            hints=Hints(
                layers=layers if self.dim <= MAX_DENSE else (),
                latents=latents_of(self.density, rough, -self.base.log_mass),
            ),
            exact_prior=self.base.exact,
        )
        draws = self.base_draws(len(rough), np.random.default_rng(1))
        constrained = (self.log_weight(draws) > -np.inf).mean() < MIN_ACCEPT_RATE
        return anneal_without_data(target, rough if constrained else None)

    def measured(self) -> Measured:
        """Return the product's mass relative to the base, with a way to draw from the product."""

        def measure() -> Measured:
            status.tell(f"AIMS normalises the prior with {_listed(self.potentials)}.")
            return (None if self.completed else self._by_rejection()) or self._by_annealing()

        keys = self.density.fingerprint(), self.base.density.fingerprint()
        found = _measured.get(keys if all(keys) else None, measure)
        return replace(found, product=self) if isinstance(found, Rejection) else found

    def has_constant_mass(self, measured: Measured) -> bool:
        """Return whether the mass is finite, and the same at any value of the improper variables.

        Their draws from the product then still follow their pseudo-prior.
        """
        pseudo_prior: PseudoPrior = self.density.pseudo_prior
        if not (pseudo_prior.columns | self._completed)[self.columns].any():
            return True
        x = measured.draw(min(BATCH_DRAWS, BATCH_VALUES // self.dim), np.random.default_rng(0))
        x = np.unique(x, axis=0)
        if self.base.density.pseudo_prior.running_away(x, self.columns):
            return False
        scores = (self.density.embedded(x) - pseudo_prior.centres) / pseudo_prior.widths
        return all(
            stats.kstest(column, stats.t(PSEUDO_PRIOR_DF).cdf).statistic * np.sqrt(len(x))
            < MAX_DISCREPANCY
            for column in scores.T[pseudo_prior.columns & self.columns]
        )


def _listed(names: Sequence[str]) -> str:
    return ", ".join(map(repr, names))


def dependencies(graphs: Graphs, potentials: Collection[str]) -> set[str]:
    """Return the sampled variables that the Potentials read, and all ancestors of those."""
    model, read = graphs.model, graphs.read_by(graphs.terms[name] for name in potentials)
    above = {parent.name for name in read for parent in support.parents(model, model[name])}
    return above.union(read).intersection(graphs.names)


def _candidates(graphs: Graphs, base_of: BaseOf, improper: set[str]) -> Iterator[ConstrainedPrior]:
    """Yield the products that may have a normalising constant, the most likely first."""
    potentials, terms = graphs.prior_potentials, conditionals(graphs, graphs.prior_potentials)
    read = improper.intersection(graphs.read_by(graphs.terms[name] for name in potentials))
    whole = ConstrainedPrior(graphs, base_of, potentials, read)
    if not improper.intersection(whole.names):
        yield whole
        return
    bounded = {name for name in read if not whole.has_endless_mass([name])}
    children = bounded & {name for term in terms for name in term.children}
    for completed in [children, *([bounded] if bounded != children else [])]:
        loose = {each.potential for each in terms if each.children & (improper - completed)}
        if kept := [name for name in potentials if name not in loose]:
            own = completed & dependencies(graphs, kept)
            same = (kept, own) == (potentials, read)
            product = whole if same else ConstrainedPrior(graphs, base_of, kept, own)
            if not (own and product.has_endless_mass(own)):
                wider = product.wider_pseudo_prior()
                yield (
                    product
                    if wider is None
                    else ConstrainedPrior(graphs, base_of, kept, own, wider)
                )
    apart = [name for name in potentials if not dependencies(graphs, [name]) & improper]
    if apart and apart != potentials:
        yield ConstrainedPrior(graphs, base_of, apart, ())


def normalise_potentials(
    graphs: Graphs, base_of: BaseOf, improper: Collection[str]
) -> tuple[ConstrainedPrior, Measured] | None:
    """Measure the prior Potentials that have a normalising constant. Return None if none has.

    The variables `improper` have an improper prior of their own.
    """
    for product in _candidates(graphs, base_of, set(improper)):
        try:
            measured = product.measured()
        except InfeasibleError:
            raise
        except (ValueError, RuntimeError) as error:
            if set(improper).intersection(product.names):
                continue
            raise ValueError(
                f"AIMS could not normalise the prior with the Potential "
                f"{_listed(product.potentials)}. Check that their product has a finite mass. If "
                'you need no evidence, declare it as "likelihood": the posterior is the same.'
            ) from error
        if product.has_constant_mass(measured):
            return product, measured
    return None
