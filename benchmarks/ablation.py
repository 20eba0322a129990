"""Turn each mechanism of the default kernel off, on a problem that shows what it is for."""

import time
from collections.abc import Callable
from contextlib import ExitStack
from functools import cache, partial
from typing import NamedTuple
from unittest import mock

import numpy as np

import pymc_aims as pm_aims
from benchmarks import hard, problems
from benchmarks.case import Case
from benchmarks.harness import print_table, quiet, rounded
from tests.cases import edges, kinds, mixtures

REPEATS = 4
LIMIT = 600_000  # evaluations, at which a run is stopped and counts as failed
ADAPTIVE, WARPS = "annealing.adaptive", "reference.warps"


def giving(value: object) -> Callable:
    return lambda *_: value


class Mechanism(NamedTuple):
    problem: Callable[[], Case]
    off: dict[str, object]  # what replaces these names in the package


def named(function: Callable[..., Case], size: int) -> Callable[[], Case]:
    build = partial(function, size)
    build.__name__ = f"{function.__name__}_{size}"
    return build


REGRESSION = named(problems.regression, 50)
BANANAS, LOG_GAMMA = named(problems.bananas, 10), named(problems.log_gamma, 10)
MECHANISMS = {
    "search": Mechanism(REGRESSION, {f"{ADAPTIVE}.searching.has_surface": giving(False)}),
    "second search": Mechanism(
        hard.many_modes, {f"{ADAPTIVE}.posterior.search_again": giving(False)}
    ),
    "scans": Mechanism(hard.period, {"annealing.search.rugged.RUGGED": np.inf}),
    "rays": Mechanism(edges.robust_effects_6, {f"{ADAPTIVE}.searching.far_peaks": giving([])}),
    "angles": Mechanism(hard.seam, {f"{ADAPTIVE}.kernel.find_angles": giving(np.empty(0, int))}),
    "folding": Mechanism(
        hard.mixture,
        {
            "structure.symmetries._Search.exact": giving([]),
            "structure.symmetries._Search.near": giving([]),
        },
    ),
    "swaps": Mechanism(hard.nearly_symmetric, {"structure.symmetries._Search.near": giving([])}),
    "sums": Mechanism(mixtures.labelled, {"structure.reduction._without": giving(None)}),
    "collapsing": Mechanism(
        named(problems.multilevel, 100), {"annealing.collapsed.route.MIN_DIM": np.inf}
    ),
    "components": Mechanism(
        hard.change_points, {"reference.fitting.restructured": lambda _, fit, __: fit}
    ),
    "shears": Mechanism(BANANAS, {f"{WARPS}.fit_shear": giving(None)}),
    "bends": Mechanism(hard.storeys, {f"{WARPS}.fit_bend": giving(None)}),
    "stretches": Mechanism(hard.opaque_funnel, {f"{WARPS}.fit_stretch": giving(None)}),
    "margins": Mechanism(LOG_GAMMA, {f"{WARPS}.fit_margins": giving(None)}),
    "funnels of the prior": Mechanism(
        kinds.centred_hierarchy_with_weak_data,
        {f"{ADAPTIVE}.funnels.Funnels._of_prior": giving(None)},
    ),
    "funnels of the likelihood": Mechanism(
        kinds.noise_that_may_vanish, {f"{ADAPTIVE}.funnels.Funnels._of_posterior": giving(None)}
    ),
    "necks": Mechanism(hard.two_noises, {f"{ADAPTIVE}.funnels.neck_density": giving(None)}),
    "centring": Mechanism(hard.pinned_effects, {f"{ADAPTIVE}.funnels.fit_centring": giving(None)}),
    "blocks": Mechanism(hard.rastrigin, {f"{ADAPTIVE}.blending.fit_product": giving(None)}),
    "guard": Mechanism(hard.opaque_funnel, {f"{ADAPTIVE}.blending.GUARD_FLOOR": 0.0}),
    "defence": Mechanism(hard.slab, {f"{ADAPTIVE}.level.LevelSampler.defence": ()}),
    "long tails": Mechanism(hard.change_points, {f"{ADAPTIVE}.level.long_tails": giving(())}),
    "comb": Mechanism(
        hard.weak_period, {f"{ADAPTIVE}.defence.combed": lambda margins, *_: margins}
    ),
    "patches": Mechanism(hard.plateau, {f"{ADAPTIVE}.level.find_patch": giving(None)}),
    "local moves": Mechanism(
        hard.shrinkage,
        {f"{ADAPTIVE}.strands.Mover.__call__": lambda _, states, *__: states},
    ),
    "paths": Mechanism(hard.shrinkage, {f"{ADAPTIVE}.level.GRADIENT_DIM": np.inf}),
    "hops": Mechanism(hard.change_points, {f"{ADAPTIVE}.strands.LATTICE_MOVES": 0}),
    "trial": Mechanism(hard.change_points, {"annealing.tails.HEAVY_SHAPE": np.inf}),
    "recycling": Mechanism(LOG_GAMMA, {f"{ADAPTIVE}.level.RECYCLED": 0.0}),
    "explaining": Mechanism(REGRESSION, {f"{ADAPTIVE}.blending._explain": giving(False)}),
    "resampling": Mechanism(hard.noisy, {f"{ADAPTIVE}.resampling.NOISY": 0.0}),
    "matching": Mechanism(hard.noisy, {f"{ADAPTIVE}.matching.MAX_DIM": 0}),
    "summaries": Mechanism(hard.order_statistics, {f"{ADAPTIVE}.matching.PROBED": LIMIT}),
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
        log_z, errors = stats["log_marginal_likelihood"].values[0, -1], [0.0]
        for name, (mean, sd) in case.moments.items() if np.isfinite(log_z) else ():
            squares = ((idata["posterior"][name].values[0] - mean) / np.asarray(sd)) ** 2
            errors.append(np.abs(np.sqrt(squares.mean(0)) - 1).max())
        warned = bool(stats.attrs["warnings"])
        rows.append((stats["n_evaluations"].sum(), seconds, log_z, max(errors), warned))
    return np.array(rows, float)


def main(quick: bool, names: list[str] | None = None) -> None:
    """A problem with no exact evidence is held to the mean of its runs with everything on."""
    quiet()
    repeats = 1 if quick else REPEATS

    @cache
    def baseline(problem: Callable[[], Case]) -> tuple[Case, np.ndarray]:
        return (case := problem()), measured(case, repeats)

    def row(name: str) -> tuple:
        case, on = baseline(MECHANISMS[name].problem)
        with without([name]):
            off = measured(case, repeats)
        exact, figures = on[:, 2].mean() if case.log_z is None else case.log_z, []
        for evaluations, seconds, log_z, sd, warned in (on.T, off.T):
            errors = np.sqrt(np.nanmean([(log_z - exact) ** 2, sd**2], axis=1))
            figures.append(map(rounded, (evaluations.mean(), min(seconds), *errors, warned.sum())))
        pairs = (" → ".join(pair) for pair in zip(*figures, strict=True))
        return name, f"`{MECHANISMS[name].problem.__name__}`", *pairs

    header = ("without", "problem", "evaluations", "seconds", "log Z rmse", "worst sd", "warned")
    print_table(header, map(row, names or list(MECHANISMS)[: 1 if quick else None]))
