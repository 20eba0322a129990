"""The levels of a model that may be collapsed."""

from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np
from numpy.random import Generator

from pymc_aims.annealing import symptoms
from pymc_aims.annealing.adaptive.blending import reference_for
from pymc_aims.annealing.adaptive.kernel import AdaptiveKernel
from pymc_aims.annealing.adaptive.reference import Reference
from pymc_aims.annealing.collapsed.correction import Corrected, correct
from pymc_aims.annealing.collapsed.setup import (
    POSSIBLE,
    WORTHWHILE,
    Setup,
    UnsuitedError,
    set_up,
    several_summits,
)
from pymc_aims.annealing.diagnostics import Kind
from pymc_aims.annealing.meter import Meter
from pymc_aims.annealing.population import Population
from pymc_aims.annealing.restart import from_draws
from pymc_aims.annealing.run import Plan
from pymc_aims.annealing.search.ascent import GRADIENT_DIM
from pymc_aims.annealing.search.rays import REACH
from pymc_aims.annealing.state import Chain, KernelState, Level, RouteState
from pymc_aims.annealing.target import FunctionTarget, Hints
from pymc_aims.base.arrays import MAX_DENSE, Array, spaced

MIN_DIM = 30  # under which a whole hierarchy is sampled about as quickly
GLOBALS_EFFORT = 0.5  # of the user's: every evaluation takes several gradients
ROUGH_DRAWS = 1000  # of the globals, where the correction draws afresh
SHOWN, SHOWN_PER_GLOBAL = 50, 4  # whole points of each level: enough to fit the next guess


@dataclass(frozen=True)
class Collapse(RouteState):
    """The set-up, and the globals' own chain."""

    setup: Setup
    population: Population | None = None
    kernel_state: KernelState = field(default_factory=KernelState)
    route_state: RouteState | None = None


@dataclass(frozen=True)
class Collapsing:
    """See `run.Route`.

    Only a model that is too large for anything else is collapsed though that is not `wanted`, or
    again after it has shown symptoms.
    """

    wanted: bool = True

    def __call__(
        self, chain: Chain, plan: Plan[AdaptiveKernel], meter: Meter, rng: Generator
    ) -> Level:
        if isinstance(chain.route_state, Collapse):
            return _level(chain.route_state, chain, plan, meter, rng)
        if chain.population is None and (setup := self._set_up(chain, plan, meter, rng)):
            return _level(Collapse(setup), chain, plan, meter, rng)
        return from_draws(chain, plan, meter, rng)

    def _set_up(
        self, chain: Chain, plan: Plan[AdaptiveKernel], meter: Meter, rng: Generator
    ) -> Setup | None:
        dim, able = meter.target.dim, plan.kernel.gradient is not False and plan.start is None
        if dim > MAX_DENSE:
            try:
                if not able:
                    raise UnsuitedError("it was given `gradient=False`, or a dict as `start`")
                return set_up(meter, POSSIBLE, plan.earlier, rng)
            except UnsuitedError as error:
                raise ValueError(
                    f"The model has {dim:,} dimensions. Over {MAX_DENSE}, AIMS must integrate its "
                    f"large arrays out, and cannot, since {error}. Use NUTS, or give AIMS only the "
                    "hard variables with pm.sample(step=pm_aims.AIMS(vars=[...]))."
                ) from None
        least = MIN_DIM if meter.target.hints.layers or meter.target.hints.effects else GRADIENT_DIM
        hierarchical = dim >= least and 0 < len(meter.target.hints.locals.columns) < dim
        if chain.attempt or not (self.wanted and able and hierarchical):
            return None
        try:
            return set_up(meter, WORTHWHILE, plan.earlier, rng)
        except UnsuitedError:
            return None


def _level(
    state: Collapse, chain: Chain, plan: Plan[AdaptiveKernel], meter: Meter, rng: Generator
) -> Level:
    """A level of the globals, shown with locals. At β = 1 its draws are corrected."""
    kernel = plan.kernel
    marginal, draws = state.setup.marginal(meter), plan.draws - chain.n_draws
    target = FunctionTarget.of_density(len(marginal.globals), marginal.log_density)
    if (reach := meter.target.hints.reach) is not None:
        # Each point costs many gradients, so only flat priors are searched far out.
        target.hints = Hints(reach=np.where(reach > REACH, reach, 0.0)[marginal.globals])
    own_meter = Meter(target).starting_at(state.setup.base)
    own_plan = replace(
        plan,
        kernel=replace(kernel, effort=GLOBALS_EFFORT * kernel.effort, finder=None),
        draws=chain.n_draws + (draws if state.setup.normal else min(draws, ROUGH_DRAWS)),
        earlier=None if plan.earlier is None else plan.earlier[:, marginal.globals],
    )
    own_chain = replace(
        chain,
        population=state.population,
        kernel_state=state.kernel_state,
        route_state=state.route_state,
    )
    level = from_draws(own_chain, own_plan, own_meter, rng)
    few = level.population.resample(SHOWN + SHOWN_PER_GLOBAL * target.dim, rng).x
    normals = marginal.normals(few)
    scores, near = rng.standard_normal(normals.means.shape), marginal.near(normals)
    shown = meter.evaluate(marginal.whole(few, marginal.locals(normals, scores)), rng)
    setup = state.setup._replace(guess=near.guess, box=near.box)
    state = Collapse(setup, level.population, level.kernel_state, level.route_state)
    whole = Level(Population.of(shown, np.zeros(len(few))), level.statistics, route_state=state)
    if level.draws is None:
        return whole
    found = [
        each._replace(columns=tuple(marginal.globals[list(each.columns)].tolist()))
        for each in level.draws.symptoms
    ]
    rough, effort = level.draws._replace(symptoms=tuple(found)), kernel.effort_at(chain.attempt)
    if any(several_summits(marginal, each, rng) for each in few[:2]):
        split = symptoms.of_columns(Kind.MULTIMODAL_LOCALS, marginal.ties.columns)
        rough, effort = rough._replace(symptoms=rough.symptoms + split), 0.0
    fit, start = partial(_fitted, own_meter, rng), Corrected(rough, level.statistics["ess"])
    corrected, size = correct(marginal, start, fit, draws, effort, rng)
    return replace(whole, statistics=level.statistics | {"ess": size}, draws=corrected)


def _fitted(meter: Meter, rng: Generator, x: Array, log_weights: Array) -> Reference:
    """Strands repeat their states, so equal points are merged, and a few hundred are enough."""
    rows = spaced(len(x), ROUGH_DRAWS // 2)
    x, places = np.unique(x[rows], axis=0, return_inverse=True)
    weights = np.bincount(places.ravel(), np.exp(log_weights[rows] - log_weights[rows].max()))
    anchors = Population.of(meter.evaluate(x, rng), np.log(weights))
    return reference_for(anchors.pruned(), meter, rng)
