"""The densities that the chains stored are PyMC's, at posterior draws and at earlier points.

That finds a stale or wrongly compiled program, a wrong rule, a table that is not the model's,
and a worker with other code.
"""

import logging
from collections.abc import Callable, Collection, Sequence
from dataclasses import replace
from functools import partial

import numpy as np
from numpy.random import Generator

from pymc_aims.audit.findings import Account, Finding
from pymc_aims.audit.written import (
    DEFAULT,
    PLAIN,
    STABLE,
    WrittenDensity,
    affordable_points,
    log_densities,
)
from pymc_aims.checkpoint.progress import Probes, Progress
from pymc_aims.core.particles import Points
from pymc_aims.graph.batched import Batched
from pymc_aims.graph.rules import WITHOUT_RULES
from pymc_aims.model.graphs import Graphs
from pymc_aims.parallel import verification
from pymc_aims.parallel.verification import Tolerance
from pymc_aims.run.reductions import ReducedModel, Shortcuts
from pymc_aims.target.model_target import ModelTarget
from pymc_aims.utils.arrays import Array, or_impossible, spaced
from pymc_aims.utils.guesses import NotApplicableError

logger = logging.getLogger("pymc")

# The fewest and the most points that are compared, of the posterior and again of all levels.
MIN_POINTS, MAX_POINTS = 2, 6
# An error this small in a log density moves no result by more than its Monte Carlo error.
ERROR = 0.01
# This relative error is allowed besides, because libraries add terms in different orders.
RELATIVE = 1e-5
# In single precision, the relative error may be this many roundings of a coordinate.
ROUNDINGS = 1000
# This share of the earlier levels' points may be too ill-conditioned to be compared.
MAX_ILL_CONDITIONED = 0.5
UNEVALUABLE = Finding("PyMC cannot evaluate the model's density: see `model.debug()`.")


def _stored(progress: Sequence[Progress], most: int) -> tuple[Points, Points]:
    """Return some points of the posterior, and some of all levels."""
    probes = Probes.join([each.probes for each in progress])
    earlier = Points.of(probes.x, probes.log_prior, probes.log_like)
    last = Points.join([each.chain.particles.points for each in progress if each.chain.particles])
    last = last[last.log_like > -np.inf]
    return last[spaced(len(last), most)], earlier[spaced(len(earlier), most)]


def _ours(points: Points, full: Array, reduction: ReducedModel, target: ModelTarget) -> Array:
    """Return the stored log densities, as those of the `full` vectors restored from the points."""
    logps = points.log_prior + target.prior.log_mass
    if target.random:  # only the prior can be compared
        return logps - target.prior.log_pseudo_prior(full)
    return or_impossible(
        logps + points.log_like + sum(s.log_chance(full) for s in reduction.summed)
    )


def _tolerance(target: ModelTarget) -> Tolerance:
    return Tolerance(max(RELATIVE, ROUNDINGS * target.resolution), ERROR)


def _evaluator(graphs: Graphs, names: Collection[str] | None, way: str) -> WrittenDensity | None:
    try:
        return WrittenDensity(graphs, log_densities(graphs, names), way)
    except NotApplicableError as error:
        logger.debug("PyMC's density cannot be made in the %s way: %r", way, error)
        return None


def black_box_findings(
    points: Points, reduction: ReducedModel, real: Graphs, target: ModelTarget, foreign: bool
) -> tuple[list[Finding], int]:
    """Return the findings, and the runs that they took.

    With `foreign` workers, which import the black box for themselves, a difference is an error.
    """
    full = reduction.whole(points.x, np.random.default_rng(0))
    ours = _ours(points, full, reduction, target)
    if (written := _evaluator(real, None, STABLE) or _evaluator(real, None, DEFAULT)) is None:
        return [UNEVALUABLE], 0
    found = verification.compare(
        ours, lambda rows: written.totals(full[rows]), _tolerance(target), 1
    )
    if found.changed and foreign:
        raise verification.mismatch(ours, found.values)
    return [_finding(ours, found.values, None)] if found.changed else [], found.runs


def check_densities(
    progress: Sequence[Progress],
    reduction: ReducedModel,
    account: Account,
    foreign: bool,
    rng: Generator,
) -> list[Finding]:
    """Compare stored densities with PyMC's. A run on emulators is left to `emulated.py`."""
    target, graphs = account.target, reduction.original
    if reduction.graphs.known is not None:
        return []
    if target.likelihood.black_box and not target.random:
        return _check_black_box(progress, reduction, account, foreign)
    functions = [*target.prior.density.stages, target.likelihood.function]
    last, earlier = _stored(progress, affordable_points(functions, MIN_POINTS, MAX_POINTS))
    points = Points.join([last, earlier]) if len(earlier) else last
    full, tolerance = reduction.whole(points.x, rng), _tolerance(target)
    names = target.prior.terms if target.random else None
    ours, theirs = _ours(points, full, reduction, target), None
    for way in (PLAIN, STABLE, DEFAULT):
        if way == DEFAULT and theirs is not None and not np.isnan(theirs).all():
            break
        if evaluator := _evaluator(graphs, names, way):
            theirs = evaluator.totals(full)
            wrong = ~np.isclose(or_impossible(theirs), ours, *tolerance)
            if not wrong[: len(last)].any() and wrong.sum() <= MAX_ILL_CONDITIONED * len(earlier):
                return []
    if theirs is None or np.isnan(theirs).all():
        return [UNEVALUABLE]
    matter = partial(
        _rules_matter, graphs, full[wrong], ours[wrong], names or graphs.terms, tolerance
    )
    return [_finding(ours[wrong], theirs[wrong], _remedy(reduction, matter))]


def _check_black_box(
    progress: Sequence[Progress], reduction: ReducedModel, account: Account, foreign: bool
) -> list[Finding]:
    """A black box is never compiled or summed, so only a rule could be at fault."""
    target, graphs = account.target, reduction.original
    if account.affordable(verification.Expected.LAST) < verification.Expected.LAST:
        return []
    last = _stored(progress, verification.Expected.COUNT)[0]
    findings, runs = black_box_findings(last, reduction, graphs, target, foreign)
    account.charge(runs)
    cost = 2 * len(last)  # to evaluate each point with the rules and without them
    if not findings or not reduction.shortcuts.rules or account.affordable(cost) < cost:
        return findings
    account.charge(cost)
    full = reduction.whole(last.x, np.random.default_rng(0))
    ours = _ours(last, full, reduction, target)
    if not _rules_matter(graphs, full, ours, graphs.terms, _tolerance(target)):
        return findings
    return [findings[0]._replace(remedy=replace(reduction.shortcuts, compiling=False, rules=False))]


def _rules_matter(
    graphs: Graphs, full: Array, ours: Array, names: Collection[str], tolerance: Tolerance
) -> bool:
    """Return whether the rules give `ours` at the points, and the Ops' `perform` does not."""
    terms = {name: graphs.terms[name] for name in names}
    with_rules, without = (
        or_impossible(Batched(graphs.flat, terms, options).or_nan(full, len(terms)).sum(1))
        for options in (graphs.compile_kwargs, {"mode": WITHOUT_RULES})
    )
    agree = np.isclose(with_rules, ours, *tolerance) & ~np.isclose(without, ours, *tolerance)
    return bool(agree.any())


def _remedy(reduction: ReducedModel, rules_matter: Callable[[], bool]) -> Shortcuts | None:
    """Withdraw one shortcut, the cheapest to lose first.

    A run without the rules is many times slower, so they go only if they make the difference.
    """
    shortcuts = reduction.shortcuts
    if shortcuts.compiling:
        return replace(shortcuts, compiling=False)
    if shortcuts.rules and rules_matter():
        return replace(shortcuts, rules=False)
    if reduction.summed:
        return replace(shortcuts, unsummed=(*shortcuts.unsummed, *reduction.names))
    return None


def _finding(ours: Array, theirs: Array, remedy: Shortcuts | None) -> Finding:
    worst = np.abs(np.nan_to_num(ours) / 2 - np.nan_to_num(theirs) / 2).argmax()
    text = (
        f"The log density that was sampled is not the model's: it was {ours[worst]:.6g} at a point "
        f"where PyMC's is {theirs[worst]:.6g}. Look for an Op that changes while it is in use, or "
        "for an ill-conditioned matrix."
    )
    return Finding(text, remedy)
