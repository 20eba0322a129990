"""One round: anneal on the emulators while they are accurate enough, and choose the next runs."""

import math
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from pymc_aims.core.anneal import Plan, anneal, next_level
from pymc_aims.core.particles import Particles
from pymc_aims.core.path import BudgetSpentError, CountedPath
from pymc_aims.core.schedule import Schedule
from pymc_aims.core.state import Chain, Level
from pymc_aims.emulation import acquisition
from pymc_aims.emulation.design import Design
from pymc_aims.emulation.emulator import Emulator
from pymc_aims.emulation.excluded import Excluded, around_lone_runs, crossing_chances, excluded_mass
from pymc_aims.emulation.model import EmulatedModel, depth, emulators_of
from pymc_aims.modes.greedy_search import search
from pymc_aims.modes.modes import MAJOR
from pymc_aims.modes.multistart import DEFAULT_STARTS
from pymc_aims.samplers.adaptive import AdaptiveKernel
from pymc_aims.samplers.state import Adaptation
from pymc_aims.utils.arrays import Array, robust_spread, spaced

EFFORT, DRAWS = 0.3, 300  # of a round's annealing, which need only show where the mass is
# Each round searches the emulators from so many new prior draws. The rounds add up, and the final
# draws get the sampler's full search.
STARTS = 25
EVALUATIONS = 60_000  # of the emulators, at which a round makes do with the levels that it has
THRESHOLD = 0.35  # of the effective size that each of its steps keeps
HORIZON = 1.0  # error of a level's log density, from which annealing further would be guessing
AMONG = 2.0  # times the error at a run that is left out, up to which a point is among the runs
CANDIDATES, PER_LEVEL = 400, 150  # points of the last level, and of each hotter one
KNOWN = 8  # good runs that are climbed from, so that no mode which a run has found is lost
SURE, SURE_EDGE = 0.015, 0.004  # errors of the log likelihood, and of the mass at a failure's edge
PLAUSIBLE = 2.5  # errors by which an uncertain point may be better than it seems
MOST_MODES, STOPS = 30, np.linspace(0, 1, 9)[:, None]  # that are counted; points between two
LEAD_SHARE, EDGE_SHARE = 0.3, 0.5  # of a batch, at most
# Learning goes on while the emulators may exclude more than these shares of the mass or of a
# variance. Both are about a fifth of the Monte Carlo error that the test of the draws allows.
SURE_MASS, SURE_VARIANCE = 0.004, 0.02
# Errors of the log likelihood, and of the mass at an edge, that pass the test with room to spare.
FAIR_ERROR, FAIR_EDGE = 0.1, 0.03
# Levels of the usual size often lose a thin, curved tail that holds 1% of the mass and a third of a
# variance. Emulators cost no runs, so the final draws get this multiple of the user's effort.
FINAL_EFFORT = 5.0
# That multiple times the dimension is at most this, which bounds the time and memory of a level.
FINAL_SIZE = 100


@dataclass(frozen=True)
class Led:
    """See `run.Route`. The search for modes climbs from the points `x` too."""

    x: Array

    def __call__(
        self, chain: Chain, plan: Plan[AdaptiveKernel], path: CountedPath, rng: Generator
    ) -> Level:
        level = next_level(chain, plan, path, rng)
        if chain.particles is not None or not len(self.x) or path.target.discrete.all():
            return level
        first = replace(chain, particles=level.particles)
        state = plan.kernel.explored(first, path, rng)
        spread = robust_spread(level.particles.points.x)
        with path.probing():
            modes = search(state.modes, self.x, spread, len(self.x), np.inf, path, rng)
        return replace(level, kernel_state=replace(state, modes=modes))


def final_kernel(kernel: AdaptiveKernel, dim: int) -> AdaptiveKernel:
    """Return the kernel for the final draws: the user's, with larger levels and the same search."""
    factor = float(np.clip(FINAL_SIZE / dim, 1, FINAL_EFFORT))
    starts = math.ceil(DEFAULT_STARTS * kernel.effort) if kernel.starts is None else kernel.starts
    return replace(kernel, effort=factor * kernel.effort, starts=starts, gradient=False)


def led_by(emulated_model: EmulatedModel, design: Design) -> Led:
    """Start from the best run, and from other good runs that lie far apart.

    Distances are measured on the good runs' own scale and on the prior's. On the first, a second
    mode with many runs is no farther away than the edge of the first mode.
    """
    if not len(x := emulated_model.elite(design)[1].x):
        return Led(x)
    prior = emulated_model.target.draw_prior(CANDIDATES, np.random.default_rng(0))
    rows = [acquisition.far_apart(x / robust_spread(each), KNOWN) for each in (x, prior)]
    return Led(x[np.union1d(*rows)])


def separate(emulated_model: EmulatedModel, chain: Chain) -> int:
    """The chain's major modes that valleys keep apart. Climbs also stall along edges and ridges."""
    modes, tops = Adaptation.of(chain).modes, list[Array]()
    path, rng = CountedPath(emulated_model.target), np.random.default_rng(0)
    for x in modes.best(MOST_MODES, MAJOR).x if modes else ():
        lines = (path.evaluate(x + STOPS * (top - x), rng).log_target(1.0) for top in tops)
        if all(each.min() < each[0] - depth(len(x)) for each in lines):
            tops.append(x)
    return max(len(tops), 1)


class Survey(NamedTuple):
    """What annealing on the emulators has shown."""

    beta: float
    x: Array  # equally weighted points of the last level
    hotter: Array  # some points of each earlier one, and the modes
    error: float  # of the log likelihood at `x`
    impossible: Array  # the chance at each of `x` that a solver fails or a constraint is broken
    modes: int
    excluded: Excluded | None  # it is measured only if annealing has reached the posterior

    @property
    def edge(self) -> float:
        """The share of the mass that may be on the wrong side of an edge, on either side."""
        return float(2 * self.impossible.clip(max=0.5).mean())


def survey(
    emulated_model: EmulatedModel, emulators: Sequence[Emulator], led: Led, rng: Generator
) -> Survey:
    kernel = AdaptiveKernel(EFFORT, STARTS, gradient=False, must_finish=True)
    plan = Plan(kernel, Schedule(THRESHOLD), DRAWS, budget=EVALUATIONS, route=led)
    emulated_model.emulator_ops.plug(emulators)
    # A level that is less sure than this lies outside the runs, and the next ones will close in.
    usual = AMONG * np.linalg.norm([each.usual_error for each in emulators])
    chain, samples = (
        Chain(int(rng.integers(2**63))),
        [emulated_model.target.draw_prior(CANDIDATES, rng)],
    )
    with suppress(BudgetSpentError):
        for chain in anneal(emulated_model.target, plan, chain):  # noqa: B020
            assert isinstance(chain.particles, Particles)
            samples.append(chain.particles.resample(CANDIDATES, rng).x)
            if (
                HORIZON / (chain.beta + 1e-300)
                < np.median(emulated_model.errors(emulators, samples[-1]))
                < usual
            ):
                break
    x, modes = samples[-1], Adaptation.of(chain).modes
    hotter = [each[:PER_LEVEL] for each in samples[:-1]] + ([modes.x] if modes else [])
    error = np.sqrt(np.mean(emulated_model.errors(emulators, x).clip(max=1) ** 2))
    impossible = emulated_model.failing(emulators, x) + crossing_chances(
        emulated_model, emulators, x
    )
    count, excluded = separate(emulated_model, chain), None
    if chain.draws is not None:
        excluded = excluded_mass(emulated_model, emulators, chain.draws.x, chain.log_z, rng)
    return Survey(chain.beta, x, np.vstack([x[:0], *hotter]), error, impossible, count, excluded)


def leads(emulated_model: EmulatedModel, emulators: Sequence[Emulator], found: Survey) -> Array:
    """Uncertain points that may be as good as the last level's, the most plausible first."""
    if not len(x := np.unique(found.hotter[spaced(len(found.hotter), 3000)], axis=0)):
        return x
    beta = found.beta or 1.0
    bar = np.median(emulated_model.plain(emulators, found.x).log_target(beta)) - MAJOR / 2
    errors = beta * emulated_model.changes(emulators, x)
    shortfalls = (bar - emulated_model.plain(emulators, x).log_target(beta)) / errors
    rows = np.flatnonzero((errors > HORIZON) & (shortfalls < PLAUSIBLE))
    return x[rows[np.argsort(shortfalls[rows])]]


class Round(NamedTuple):
    design: Design  # with fresh fits, and with points waiting unless nothing is unsure
    accurate: bool  # whether they are only leads to other modes
    modes: int
    fair: bool  # whether the emulators would probably pass their test


def learn(emulated_model: EmulatedModel, design: Design, size: int, rng: Generator) -> Round:
    """Up to `size` points are chosen."""
    design = emulated_model.refitted(design, rng)
    emulators = emulators_of(design)
    found = survey(emulated_model, emulators, led_by(emulated_model, design), rng)
    uncertain = leads(emulated_model, emulators, found)
    excluded = found.excluded
    if excluded is not None and excluded.mass < SURE_MASS and excluded.variance < SURE_VARIANCE:
        excluded = None
    precise = found.beta == 1 and found.error < SURE and found.edge < SURE_EDGE
    lone = (
        around_lone_runs(emulated_model, emulators, design, found.x, rng) if found.beta == 1 else ()
    )
    if size and len(lone):
        x = acquisition.informative(emulated_model, emulators, np.asarray(lone), size)
        return Round(design.queued(emulated_model.whole(x)), False, found.modes, False)
    sure = precise and excluded is None
    fair = found.beta == 1 and found.error < FAIR_ERROR and found.edge < FAIR_EDGE
    if not size or (sure and not len(uncertain)):
        return Round(design, sure, found.modes, fair)
    share = 1.0 if sure else LEAD_SHARE
    x = acquisition.exploring(emulated_model, design, uncertain, int(share * size))
    if excluded is not None:
        share = 1.0 if precise else EDGE_SHARE
        x = np.vstack([x, excluded.chosen(int(share * (size - len(x))))])
    if found.edge > SURE_EDGE:
        share = EDGE_SHARE if found.error > found.edge else 1 - (1 - EDGE_SHARE) / 2
        count = int(share * (size - len(x)))
        x = np.vstack([x, acquisition.at_edges(found.x, found.impossible, count)])
    x = np.vstack([x, acquisition.informative(emulated_model, emulators, found.x, size - len(x))])
    return Round(design.queued(emulated_model.whole(x)), sure, found.modes, fair)
