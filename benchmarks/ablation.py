"""Turn each mechanism of the default kernel off, on two problems that show what it is for."""

import time
from collections.abc import Callable
from contextlib import ExitStack
from functools import cache, partial
from typing import NamedTuple
from unittest import mock

import numpy as np

import pymc_aims as pm_aims
from benchmarks.harness import print_table, quiet, rounded
from example_models import edges, hard, kinds, latent, mixtures, problems, shapes, textbook
from example_models.case import Case
from example_models.composed import Block, compose
from example_models.composed.multimodal import integer_roots, remote_roots
from example_models.composed.others import few_groups, sharp_means

REPEATS = 4
LIMIT = 600_000  # evaluations, at which a run is stopped and counts as failed


def giving(value: object) -> Callable:
    return lambda *_: value


class Mechanism(NamedTuple):
    problems: tuple[Callable[[], Case], ...]  # unrelated ones
    off: dict[str, object]  # what replaces these names in the package


def named(function: Callable[..., Case], size: int) -> Callable[[], Case]:
    build = partial(function, size)
    build.__name__ = f"{function.__name__}_{size}"
    return build


def composed_case(*blocks: Block) -> Callable[[], Case]:
    def build() -> Case:
        model, answers = compose(blocks, np.random.default_rng(1))
        return Case(model, sum(answer.log_z for answer in answers.values()), {})

    build.__name__ = "+".join(block.__name__ for block in blocks)
    return build


def volatility_100() -> Case:
    return Case(textbook.volatility(100), None, {})


REGRESSION, TWO_MODES = named(problems.regression, 20), named(problems.two_modes, 10)
BANANAS, LOG_GAMMA = named(problems.bananas, 10), named(problems.log_gamma, 10)
HIERARCHY = kinds.centred_hierarchy_with_weak_data
SIMULATORS = (hard.noisy, hard.order_statistics)
NOTHING, NONE, NEVER = giving([]), giving(None), giving(False)
MECHANISMS = {
    "search": Mechanism((REGRESSION, hard.slab), {"samplers.first_search.has_surface": NEVER}),
    "multistart": Mechanism(
        (composed_case(remote_roots, sharp_means), composed_case(integer_roots, few_groups)),
        {"samplers.adaptive.DEFAULT_STARTS": 0},
    ),
    "scans": Mechanism((hard.period, hard.echo), {"modes.rugged.RUGGED": np.inf}),
    "rays": Mechanism(
        (edges.robust_effects_6, edges.flat_range), {"samplers.first_search.far_peaks": NOTHING}
    ),
    "angles": Mechanism(
        (hard.seam, hard.midnight),
        {"samplers.adaptive.find_angles": giving(np.empty(0, int))},
    ),
    "folding": Mechanism(
        (hard.mixture, problems.network), {"symmetry.detection.Finder.find": NOTHING}
    ),
    "sums": Mechanism(
        (mixtures.labelled, edges.impossible_flag), {"run.reductions.summed_out": NONE}
    ),
    "collapsing": Mechanism(
        (named(problems.multilevel, 100), volatility_100),
        {"laplace.reduction.may_collapse": NEVER},
    ),
    "smoothing": Mechanism(
        (latent.kinked_likelihood, hard.quantile_trend), {"laplace.choice.SMOOTHER": 0.0}
    ),
    "components": Mechanism(
        (hard.change_points, hard.storeys),
        {"proposals.fitting.restructured": lambda _, fit, __: fit},
    ),
    "blocks": Mechanism(
        (hard.rastrigin, hard.distances), {"samplers.proposal_fitting.fit_product": NONE}
    ),
    "triangular map": Mechanism(
        (BANANAS, hard.opaque_funnel), {"proposals.bijectors.fit_triangular": NONE}
    ),
    "margins": Mechanism((LOG_GAMMA, TWO_MODES), {"proposals.bijectors.fit_margins": NONE}),
    "funnels": Mechanism(
        (HIERARCHY, kinds.centred_random_walk), {"laplace.funnels.funnel_of": NONE}
    ),
    "flares": Mechanism((hard.opaque_funnel, HIERARCHY), {"proposals.fitting.flared": NONE}),
    "pool": Mechanism(
        (LOG_GAMMA, hard.slab),
        {"samplers.level.INHERITED": 0.0, "samplers.level.hotter_proposal": giving(())},
    ),
    "repair": Mechanism(
        (hard.plateau, hard.change_points), {"samplers.proposal_fitting.repair": NONE}
    ),
    "local moves": Mechanism(
        (hard.shrinkage, hard.nearly_symmetric),
        {"samplers.mcmc.Mover.__call__": lambda _, states, *__: states},
    ),
    "paths": Mechanism(
        (hard.shrinkage, hard.two_noises), {"samplers.context.GRADIENT_DIM": np.inf}
    ),
    "hops": Mechanism(
        (hard.change_points, shapes.variable_selection), {"samplers.mcmc.LATTICE_MOVES": 0}
    ),
    "resampling": Mechanism(SIMULATORS, {"samplers.noisy.NOISY": 0.0}),
    "matching": Mechanism(SIMULATORS, {"samplers.matching.MAX_DIM": 0}),
}


def without(names: list[str]) -> ExitStack:
    stack = ExitStack()
    for name, value in (pair for each in names for pair in MECHANISMS[each].off.items()):
        stack.enter_context(mock.patch(f"pymc_aims.{name}", value))
    return stack


def measured(case: Case, repeats: int) -> np.ndarray:
    """For each run: evaluations, seconds, log Z, the worst error of an sd, and if it warned."""
    rows = []
    for seed in range(repeats):
        options = {"chains": 1, "cores": 1, "progressbar": False, "max_evaluations": LIMIT}
        began = time.process_time()
        idata = pm_aims.sample_aims(
            model=case.model, random_seed=seed, compute_convergence_checks=False, **options
        )
        stats, seconds = idata["sample_stats"], time.process_time() - began
        log_z, errors = stats["log_marginal_likelihood"].values[0, -1], []
        for name, (mean, sd) in case.moments.items() if "posterior" in idata else ():
            squares = ((idata["posterior"][name].values[0] - mean) / np.asarray(sd)) ** 2
            errors.append(np.abs(np.sqrt(squares.mean(0)) - 1).max())
        warned = bool(stats.attrs["warnings"])
        rows.append(
            (stats["n_evaluations"].sum(), seconds, log_z, max(errors, default=np.nan), warned)
        )
    return np.array(rows, float)


def main(quick: bool, names: list[str] | None = None) -> None:
    """A problem with no exact evidence is held to the mean of its runs with everything on."""
    quiet()
    repeats = 1 if quick else REPEATS

    @cache
    def baseline(problem: Callable[[], Case]) -> tuple[Case, np.ndarray]:
        return (case := problem()), measured(case, repeats)

    def row(name: str, problem: Callable[[], Case]) -> tuple:
        case, on = baseline(problem)
        with without([name]):
            off = measured(case, repeats)
        exact, figures = on[:, 2].mean() if case.log_z is None else case.log_z, []
        for evaluations, seconds, log_z, sd, warned in (on.T, off.T):
            errors = np.sqrt(np.nanmean([(log_z - exact) ** 2, sd**2], axis=1))
            figures.append(map(rounded, (evaluations.mean(), min(seconds), *errors, warned.sum())))
        pairs = (" → ".join(pair) for pair in zip(*figures, strict=True))
        return name, f"`{problem.__name__}`", *pairs

    header = ("without", "problem", "evaluations", "seconds", "log Z rmse", "worst sd", "warned")
    names = names or list(MECHANISMS)[: 1 if quick else None]
    print_table(header, (row(name, each) for name in names for each in MECHANISMS[name].problems))
