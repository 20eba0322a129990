"""The densities that the chains stored are PyMC's, at posterior draws and at earlier points.

That finds a stale or wrongly compiled program, a wrong rule, a table that is not the model's,
and a worker with other code.
"""

import logging
from collections.abc import Collection, Sequence

import numpy as np
from numpy.random import Generator

from pymc_aims.audit.written import (
    DEFAULT,
    PLAIN,
    STABLE,
    WrittenDensity,
    affordable_points,
    log_densities,
)
from pymc_aims.checkpoint.progress import Probes, Progress
from pymc_aims.core.diagnostics import Diagnostic, Diagnostics, Kind
from pymc_aims.core.particles import Points
from pymc_aims.graph.batched import Batched
from pymc_aims.graph.rules import WITHOUT_RULES
from pymc_aims.model.graphs import Graphs
from pymc_aims.parallel import verification
from pymc_aims.parallel.verification import Tolerance
from pymc_aims.reduction.reduced_model import ReducedModel
from pymc_aims.target.audit_density import AuditedDensity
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
UNEVALUABLE = (Diagnostic(Kind.UNEVALUABLE_DENSITY),)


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


def compare_black_box(
    points: Points, reduction: ReducedModel, real: Graphs, target: ModelTarget, foreign: bool
) -> tuple[Diagnostics, int]:
    """Compare stored densities with fresh ones. Return any diagnostic, and the number of runs.

    With `foreign` workers, which import the black box for themselves, a difference is an error.
    """
    full = reduction.whole(points.x, np.random.default_rng(0))
    ours = _ours(points, full, reduction, target)
    if (written := _evaluator(real, None, STABLE) or _evaluator(real, None, DEFAULT)) is None:
        return UNEVALUABLE, 0
    found = verification.compare(
        ours, lambda rows: written.totals(full[rows]), _tolerance(target), 1
    )
    if found.changed and foreign:
        raise verification.mismatch(ours, found.values)
    failed = _mismatch(Kind.CHANGED_BLACK_BOX, ours, found.values) if found.changed else ()
    return failed, found.runs


def check_densities(
    progress: Sequence[Progress],
    reduction: ReducedModel,
    account: AuditedDensity,
    foreign: bool,
    rng: Generator,
) -> Diagnostics:
    """Compare stored densities with PyMC's. A run on emulators is left to `emulated.py`."""
    target, graphs = account.target, reduction.original
    if reduction.graphs.known is not None:
        return ()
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
                return ()
    if theirs is None or np.isnan(theirs).all():
        return UNEVALUABLE
    # A run without the rules is many times slower, so they are blamed only on evidence.
    rules_matter = reduction.shortcuts.rules and _rules_matter(
        graphs, full[wrong], ours[wrong], names or graphs.terms, tolerance
    )
    kind = Kind.WRONG_RULE if rules_matter else Kind.WRONG_DENSITY
    return _mismatch(kind, ours[wrong], theirs[wrong])


def _check_black_box(
    progress: Sequence[Progress], reduction: ReducedModel, account: AuditedDensity, foreign: bool
) -> Diagnostics:
    """A black box is never compiled or summed, so only a rule could be at fault."""
    target, graphs = account.target, reduction.original
    if account.affordable(verification.Expected.LAST) < verification.Expected.LAST:
        return ()
    last = _stored(progress, verification.Expected.COUNT)[0]
    failed, runs = compare_black_box(last, reduction, graphs, target, foreign)
    account.charge(runs)
    cost = 2 * len(last)  # to evaluate each point with the rules and without them
    if not failed or not reduction.shortcuts.rules or account.affordable(cost) < cost:
        return failed
    account.charge(cost)
    full = reduction.whole(last.x, np.random.default_rng(0))
    ours = _ours(last, full, reduction, target)
    if not _rules_matter(graphs, full, ours, graphs.terms, _tolerance(target)):
        return failed
    return (failed[0]._replace(kind=Kind.WRONG_RULE),)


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


def _mismatch(kind: Kind, ours: Array, theirs: Array) -> Diagnostics:
    """Return a diagnostic of the point at which the two log densities differ most."""
    worst = np.abs(np.nan_to_num(ours) / 2 - np.nan_to_num(theirs) / 2).argmax()
    return (Diagnostic(kind, ours[worst], details=(theirs[worst],)),)
