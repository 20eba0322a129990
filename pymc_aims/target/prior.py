"""A normalised prior density, with draws that follow it.

PyMC's forward draws and its log density agree for most priors. They do not where a transform cuts
the support (ordered variables), or where a density lacks its constant or its generator (LKJ,
CustomDist). There the density is the authority, as it is for NUTS: those variables and their
parents are sampled from it and its mass is measured, and the other variables are drawn forwards
from them. If those draws then fail a test against the density, every variable is sampled from it.
The mass of any other prior is one, even where rounding makes its density zero in a far tail.

Potentials that were declared as priors then multiply this density: see `potentials.py`.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple, Protocol

import numpy as np
from numpy.random import Generator

from pymc_aims.core.diagnostics import Diagnostic, Diagnostics, Kind
from pymc_aims.core.hints import Layer
from pymc_aims.graph.black_boxes import black_boxes
from pymc_aims.graph.workload import Workload
from pymc_aims.laplace.layers import find_layers
from pymc_aims.model import support
from pymc_aims.model.density import LogDensity, PseudoPrior
from pymc_aims.model.forward import RARE, Forward, doubtful, drawable
from pymc_aims.model.graphs import Graphs, transform_names
from pymc_aims.target.invariance import drifts, where_resolved
from pymc_aims.target.potentials import Base, Rejection, dependencies, normalise_potentials
from pymc_aims.target.prior_mass import StoredPriorDraws, filled
from pymc_aims.target.truncation import Truncated, is_only_truncated
from pymc_aims.utils import status
from pymc_aims.utils.arrays import Array, robust_spread
from pymc_aims.utils.caching import Memory

PILOT = 1000  # draws that show whether the prior's draws can be trusted
PILOT_VALUES, MIN_PILOT = 200_000, 100  # a large model has fewer, as each then tells more
PUSH, PRESSED = 1.3, 0.01  # draws are pushed out by the first; the second is the share that may die
EXTREME = 50.0  # a logarithm under this is far from the end of even single precision
REMOTE = 20.0  # log density below that of any of a hundred draws, from which a point is wild
MARKS = np.array([[0.3], [1.1], [-2.0]])  # from which three fixed points are made
# Transforms under which Newton's method opens a funnel quickly enough to measure a prior's mass.
SIMPLE = {"log", "logodds", "interval", "zerosum"}
REMEMBERED = 4  # measured priors, each with a pool of some megabytes


class NormalisedBlock(Protocol):
    """A density whose mass has been measured, and that can now be drawn from."""

    @property
    def log_mass(self) -> float: ...

    @property
    def log_mass_se(self) -> float: ...

    def draw(self, n: int, rng: Generator) -> Array: ...


# From a log density, rough draws (NaN allowed), the mask of the integers, and the generations.
Normaliser = Callable[[LogDensity, Array, Array, Sequence[Layer]], NormalisedBlock]

_measured = Memory[NormalisedBlock](REMEMBERED)


def remembering(normalise: Normaliser) -> Normaliser:
    """Measure a prior once for all data sets. Its densities must not read their data again."""

    def remembered(
        density: LogDensity, rough: Array, discrete: Array, layers: Sequence[Layer]
    ) -> NormalisedBlock:
        return _measured.get(
            density.fingerprint(), lambda: normalise(density, rough, discrete, layers)
        )

    return remembered


def density_marks(graphs: Graphs, names: Sequence[str]) -> dict[str, list[object]]:
    """Each variable's stored name, its shape, and its log prior at some fixed points.

    A variable's values there depend on its size alone, so two models' marks can be compared.
    """
    x = np.hstack([np.sin(MARKS * (1 + np.arange(slot.size))) for slot in graphs.layout])
    own = {name: graphs.terms[name] for name in names if not any(black_boxes([graphs.terms[name]]))}
    values = dict(zip(own, graphs.function(own).or_nan(x, len(own)).T, strict=True)) if own else {}
    return {
        slot.name: [
            slot.value_name,
            slot.shape,
            *(f"{v + 0:.5g}" for v in values.get(slot.name, ())),
        ]
        for slot in graphs.layout
        if slot.name in names
    }


class UnmeasurableError(ValueError):
    """A prior density could not be sampled."""


class PriorBlock(NamedTuple):
    """Variables that are drawn together from a measured density, and not one by one."""

    columns: Array
    normalised: NormalisedBlock


def _draw(
    density: LogDensity, blocks: Sequence[PriorBlock], forward: Forward, n: int, rng: Generator
) -> Array:
    """Draw the density's columns: pseudo-priors first, then blocks, and then the rest forwards."""
    full, pseudo_prior = np.tile(density.context, (n, 1)), density.pseudo_prior
    pseudo_prior.draw_into(full, rng)
    for block in blocks:
        full[:, block.columns] = block.normalised.draw(n, rng)
    full[:, forward.columns] = forward(full, rng)
    full = np.where(pseudo_prior.columns, full, density.layout.spread(full, rng))
    return np.ascontiguousarray(full[:, density.columns])


class Prior:
    """The prior of the sampled variables, given that the others are held at `context` (dim,).

    Attributes
    ----------
    exact : bool
        Whether draws follow the density everywhere. They do not if some overflow, or are lost
        to rounding.
    improper : list of str
        The variables whose density has no finite mass, so that there is no evidence.
    log_mass_se : float
        The error of the log normalising constant of the priors that are proper.
    terms : set of str
        The variables and Potentials whose terms make up the density. The others are likelihood.
    """

    def __init__(self, graphs: Graphs, context: Array, normalise: Normaliser) -> None:
        self.layout, self.context = graphs.layout, context
        self._misscaled = support.misscaled(graphs.model)
        improper = {name for name in graphs.names if support.improper(graphs.model[name])}
        size = np.clip(PILOT_VALUES // graphs.layout.dim, MIN_PILOT, PILOT)
        pilot, rng = np.tile(context, (size, 1)), np.random.default_rng(0)
        PseudoPrior.of(graphs, graphs.names).draw_into(pilot, rng)
        free = set(graphs.names) - graphs.expensive
        able, self.forward = drawable(graphs, free - improper, pilot)
        pilot[:, self.forward.columns] = self.forward(pilot, rng)
        unable = set(graphs.priors()) - able
        self.improper = sorted(improper | unable)  # until the latter are measured
        try:
            self._prepare(graphs, set(graphs.priors()), unable, pilot, normalise)
        except UnmeasurableError:
            if not unable:
                raise
            improper |= unable  # a density without a generator, such as Jeffreys's
            self._prepare(graphs, set(graphs.priors()) - unable, set(), pilot, normalise)
        self.improper = sorted(improper)
        if graphs.prior_potentials:
            self._check_potentials(graphs)
            with np.errstate(all="ignore"):
                self._multiply_by_potentials(graphs)

    def _prepare(
        self,
        graphs: Graphs,
        proper: set[str],
        unable: set[str],
        pilot: Array,
        normalise: Normaliser,
    ) -> None:
        """Arrange draws of the `proper` priors, and stand-ins for the others."""
        rng, names = np.random.default_rng(1), graphs.names
        pseudo_prior = PseudoPrior.of(graphs, set(names) - proper, self.improper)
        if (drawn := pseudo_prior.columns & self.forward.columns).any():
            values = np.where(np.isfinite(pilot), pilot, np.nan)
            centres = np.where(drawn, np.nanmedian(values, axis=0), pseudo_prior.centres)
            widths = np.where(drawn, robust_spread(values), pseudo_prior.widths)
            pseudo_prior = replace(pseudo_prior, centres=centres, widths=widths)
        self.density = LogDensity(graphs, names, self.context, pseudo_prior)
        self.terms, columns = proper, self.density.columns
        self.blocks: list[PriorBlock] = []
        self.log_mass = self.log_mass_se = 0.0
        x = self.layout.spread(pilot, rng)[:, columns]
        if pseudo_prior.names:
            self.forward = Forward(graphs, proper - unable)
        block = unable | doubtful(graphs, proper, pilot)
        if block:
            block |= {p.name for n in block for p in support.parents(graphs.model, graphs.model[n])}
            block &= set(names)
            if unable or not self._draw_by_rejection(graphs, block):
                self._draw_by_density(graphs, block, pilot, normalise)
        if block or pseudo_prior.names:
            x = self.draw(len(pilot), rng)
        self.few = x[:MIN_PILOT].copy()
        self.overflowing = (~np.isfinite(x)).any(0)
        self.exact = bool((self.density(x) == -np.inf).mean() <= RARE)
        forwards = [graphs.layout.mask([name])[columns] for name in sorted(proper - block)]
        forwards = [mask for mask in forwards if mask.any()]
        if self.exact and forwards and drifts(x, self.density, forwards, rng):
            resolved = where_resolved(self.density, self.layout.resolution)
            if drifts(x, resolved, forwards, rng):
                self._draw_by_density(graphs, set(names), self.density.embedded(x), normalise)
            else:
                self.exact = False  # they differ by rounding, which does not change the mass
        self.exact &= not any(isinstance(each.normalised, StoredPriorDraws) for each in self.blocks)

    def _draw_by_rejection(self, graphs: Graphs, block: set[str]) -> bool:
        """Draw a hierarchical block by rejection if transforms only truncate it. Return if so."""
        model, drawn = graphs.model, block & self.terms
        hierarchical = any(support.parents(model, model[name]) for name in drawn)
        if not (hierarchical and is_only_truncated(graphs, drawn)):
            return False
        density = LogDensity(graphs, block, self.context, self.density.pseudo_prior)
        untruncated = partial(_draw, density, (), Forward(graphs, drawn))
        if (found := Truncated.measured(untruncated, self.layout.dim)) is not None:
            self._use(graphs, block, found)
        return found is not None

    def _use(self, graphs: Graphs, block: set[str], normalised: NormalisedBlock) -> None:
        self.blocks = [PriorBlock(self.layout.mask(block), normalised)]
        self.forward = Forward(graphs, self.terms - block)
        self.log_mass, self.log_mass_se = normalised.log_mass, normalised.log_mass_se

    def _draw_by_density(
        self, graphs: Graphs, block: set[str], pilot: Array, normalise: Normaliser
    ) -> None:
        """Sample `block` from its density and measure its mass. The rest is drawn forwards."""
        mask, names = graphs.layout.mask(block), ", ".join(map(repr, sorted(block)))
        status.tell(f"AIMS samples the prior of {names} from its density, to measure its mass.")
        density = LogDensity(graphs, block, self.context, self.density.pseudo_prior)
        rough = pilot[:, mask]
        children = [n for n in block if support.parents(graphs.model, graphs.model[n])]
        links = {
            link for n in children for link in transform_names(graphs.transforms[graphs.model[n]])
        }
        layers = find_layers(graphs, density, filled(rough), ()) if links <= SIMPLE else ()
        try:
            normalised = normalise(density, rough, graphs.layout.discrete[mask], layers)
            if np.isfinite(density.pseudo_prior.limits).any() and density.pseudo_prior.running_away(
                normalised.draw(len(pilot), np.random.default_rng(0)), mask
            ):
                raise ValueError("Its mass is not finite.")
        except (ValueError, RuntimeError) as error:
            raise UnmeasurableError(
                f"AIMS starts from prior draws, but could not sample the prior density of "
                f"{names}. Check that it is proper and finite."
            ) from error
        self._use(graphs, block, normalised)

    def _check_potentials(self, graphs: Graphs) -> None:
        """Refuse a prior Potential that cannot be evaluated apart from the likelihood."""
        for name in graphs.prior_potentials:
            term = graphs.terms[name]
            tied = dependencies(graphs, [name]) - self.terms - set(self.improper)
            if graphs.function({name: term}).random:
                reason = "it is random"
            elif graphs.costly and any(black_boxes([term])):
                reason = "it calls a black box, far more often than `budget` could pay for"
            elif tied:
                reason = f"the density of {min(tied)!r}, which it reads, counts as likelihood"
            else:
                continue
            raise ValueError(
                f"The Potential {name!r} cannot be normalised as a prior, since {reason}. Declare "
                'it as "likelihood": the posterior is the same.'
            )

    def _base(self, graphs: Graphs, names: set[str], pseudo_prior: PseudoPrior | None) -> Base:
        """Return the prior of the named variables, and of any block that they are a part of."""
        blocks = [each for each in self.blocks if (each.columns & self.layout.mask(names)).any()]
        in_blocks = {name for each in blocks for name in self.layout.names_in(each.columns)}
        density = LogDensity(
            graphs, names | in_blocks, self.context, pseudo_prior or self.density.pseudo_prior
        )
        draw = partial(_draw, density, blocks, Forward(graphs, self.terms & (names - in_blocks)))
        return Base(density, self.log_mass if blocks else 0.0, draw, self.exact)

    def _multiply_by_potentials(self, graphs: Graphs) -> None:
        """Add the prior Potentials to the density, and their log mass to its constant."""
        found = normalise_potentials(graphs, partial(self._base, graphs), self.improper)
        if found is None:
            return
        product, measured = found
        pseudo_prior = self.density.pseudo_prior.without(graphs, product.completed)
        self.density = LogDensity(
            graphs, graphs.names, self.context, pseudo_prior, product.potentials
        )
        self.blocks = [each for each in self.blocks if not (each.columns & product.columns).any()]
        self.blocks.append(PriorBlock(product.columns, measured))
        in_blocks = {name for each in self.blocks for name in self.layout.names_in(each.columns)}
        self.forward = Forward(graphs, self.terms - in_blocks)
        self.terms = self.terms.union(product.completed, product.potentials)
        self.improper = [name for name in self.improper if name not in product.completed]
        self.log_mass += measured.log_mass
        self.log_mass_se = float(np.hypot(self.log_mass_se, measured.log_mass_se))
        self.exact &= isinstance(measured, Rejection)
        self.few = self.draw(MIN_PILOT, np.random.default_rng(2))

    def is_plausible(self, full: Array) -> bool:
        """Whether a whole flat vector has about as high a prior density as some draw has."""
        own, *others = self.density(np.vstack([full[self.density.columns], self.few]))
        return own >= min((each for each in others if each > -np.inf), default=-np.inf) - REMOTE

    def diagnostics(self, x: Array) -> Diagnostics:
        """Whether the prior is not as meant, or cuts off the posterior draws `x` by overflowing."""
        pressed, extreme = [], self.overflowing & (np.abs(x) > EXTREME)
        for slot in (slot for slot in self.layout if not slot.discrete):
            own = self.layout.mask([slot.name])[self.density.columns] & extreme
            if own.any() and (self.density(np.where(own, PUSH * x, x)) == -np.inf).mean() > PRESSED:
                pressed.append(slot.name)
        return (
            *(Diagnostic(Kind.OVERFLOWING_POSTERIOR, names=(name,)) for name in pressed),
            *(Diagnostic(Kind.MISSCALED_ICAR, names=(name,)) for name in self._misscaled),
        )

    def impropriety(self, x: Array, unsettled: bool) -> Diagnostics:
        """Whether an improper prior may have left the posterior improper.

        Its draws then never settle, or spread as far as they are let.
        """
        unsettled |= self.density.pseudo_prior.running_away(x, self.density.columns)
        if not (self.improper and unsettled):
            return ()
        return (Diagnostic(Kind.UNSETTLED_IMPROPER, names=tuple(self.improper)),)

    def log_pseudo_prior(self, full: Array) -> Array | float:
        """What the likelihood must give back, at whole flat vectors."""
        return self.density.pseudo_prior.log_density(full, self.density.columns)

    def log_density(self, x: Array, workload: Workload | None = None) -> Array:
        return self.density(x, workload) - self.log_mass

    def draw(self, n: int, rng: Generator) -> Array:
        return _draw(self.density, self.blocks, self.forward, n, rng)
