"""Compare the log densities that the chains stored with those that PyMC computes.

The comparison uses posterior draws and *probes*, which are evaluations that the chains saved during
annealing. It detects a stale cached graph, wrongly compiled code, a wrong NumPy rule for an Op, a
wrong marginalisation, and a worker that runs a different version of the user's code.
"""

import logging
from collections.abc import Collection, Sequence

import numpy as np
from numpy.random import Generator

from pymc_aims.audit.reference import (
    DEFAULT,
    PLAIN,
    STABLE,
    ReferenceFunction,
    affordable_points,
    log_densities,
)
from pymc_aims.checkpoint.progress import Probes, Progress
from pymc_aims.core.diagnostics import Diagnostic, Diagnostics, Kind
from pymc_aims.core.particles import Points
from pymc_aims.graph.batched import BatchedFunction
from pymc_aims.graph.rules import WITHOUT_RULES
from pymc_aims.model.graphs import Graphs
from pymc_aims.parallel import verification
from pymc_aims.parallel.verification import Tolerance
from pymc_aims.reduction.reduced_model import ReducedModel
from pymc_aims.target.audit_density import AuditedDensity
from pymc_aims.target.model_target import ModelTarget
from pymc_aims.utils.arrays import Array, evenly_spaced_indices, finite_or_neg_inf
from pymc_aims.utils.optional import NotApplicableError

logger = logging.getLogger("pymc")

# The fewest and the most posterior draws that are compared. The number of probes has the same
# limit as the number of draws.
MIN_POINTS, MAX_POINTS = 2, 6
# An error this small in a log density moves no result by more than its Monte Carlo error.
ABSOLUTE_TOLERANCE = 0.01
# This relative error is also allowed, because libraries add terms in different orders.
RELATIVE_TOLERANCE = 1e-5
# In single precision, the relative error may be this many times the machine epsilon.
MAX_ROUNDINGS = 1000
# At most this share of the probes may disagree. They can lie far from the posterior, where the
# density may be ill-conditioned.
MAX_ILL_CONDITIONED_SHARE = 0.5
# The outcome if PyMC's own density cannot be evaluated at all.
UNEVALUABLE = (Diagnostic(Kind.UNEVALUABLE_DENSITY),)


def _stored_points(progress: Sequence[Progress], most: int) -> tuple[Points, Points]:
    """Return up to `most` posterior points, and up to `most` probes."""
    probes = Probes.join([each.probes for each in progress])
    probe_points = Points.of(probes.x, probes.log_prior, probes.log_like)
    posterior = Points.join(
        [each.chain.particles.points for each in progress if each.chain.particles]
    )
    posterior = posterior[posterior.log_like > -np.inf]
    return posterior[evenly_spaced_indices(len(posterior), most)], probe_points[
        evenly_spaced_indices(len(probe_points), most)
    ]


def _stored_logps(
    points: Points, full: Array, reduction: ReducedModel, target: ModelTarget
) -> Array:
    """Return the sampler's log densities (n,) in a form that is comparable with PyMC's.

    `full` holds the `points` together with draws of the marginalised variables. Adding the
    conditional log probabilities of these draws turns the marginal density into the joint density.
    The sampler normalises the prior and PyMC does not, so the log normalising constant is added.
    """
    logps = points.log_prior + target.prior.log_mass
    # A random likelihood differs at each evaluation, so only the prior can be compared. The stored
    # prior includes the pseudo-prior, a proper density that stands in for priors that the sampler
    # cannot use, such as improper ones. The stored likelihood cancels that factor, so it must be
    # removed by hand only when the likelihood is left out.
    if target.random:
        return logps - target.prior.log_pseudo_prior(full)
    return finite_or_neg_inf(
        logps + points.log_like + sum(s.log_conditional(full) for s in reduction.summed)
    )


def _tolerance(target: ModelTarget) -> Tolerance:
    """Return the relative and absolute error that a log density may have."""
    return Tolerance(max(RELATIVE_TOLERANCE, MAX_ROUNDINGS * target.resolution), ABSOLUTE_TOLERANCE)


def _pymc_density(
    graphs: Graphs, names: Collection[str] | None, way: str
) -> ReferenceFunction | None:
    """Return PyMC's density of the named terms (None for all), or None if it cannot be built."""
    try:
        return ReferenceFunction(graphs, log_densities(graphs, names), way)
    except NotApplicableError as error:
        logger.debug("PyMC's density cannot be made in the %s way: %r", way, error)
        return None


def compare_black_box(
    points: Points,
    reduction: ReducedModel,
    exact_graphs: Graphs,
    target: ModelTarget,
    foreign: bool,
) -> tuple[Diagnostics, int]:
    """Compare stored log densities with new runs of the black box in `exact_graphs`.

    These graphs call the black box itself, never an emulator (a fitted approximation of it).
    Return any diagnostic, and the number of runs. If the workers are `foreign`, which means that
    they imported the black box for themselves, a difference raises an error.
    """
    full = reduction.full_vectors(points.x, np.random.default_rng(0))
    stored_logps = _stored_logps(points, full, reduction, target)
    reference = _pymc_density(exact_graphs, None, STABLE) or _pymc_density(
        exact_graphs, None, DEFAULT
    )
    if reference is None:
        return UNEVALUABLE, 0
    # The last argument allows one repeated run at a point that differs, to detect noise.
    comparison = verification.compare(
        stored_logps, lambda rows: reference.totals(full[rows]), _tolerance(target), 1
    )
    if comparison.changed and foreign:
        raise verification.mismatch_error(stored_logps, comparison.values)
    failed = (
        _mismatch_diagnostic(Kind.CHANGED_BLACK_BOX, stored_logps, comparison.values)
        if comparison.changed
        else ()
    )
    return failed, comparison.runs


def check_densities(
    progress: Sequence[Progress],
    reduction: ReducedModel,
    density: AuditedDensity,
    foreign: bool,
    rng: Generator,
) -> Diagnostics:
    """Return a diagnostic if the stored log densities differ from PyMC's.

    PyMC's density is evaluated in increasingly expensive ways, and agreement in any of them is
    enough. A run that replaced its black boxes by fitted emulators is checked by
    `emulation/audit.py` instead.
    """
    target, graphs = density.target, reduction.original
    if reduction.graphs.emulated_variables is not None:
        return ()
    if target.likelihood.black_box and not target.random:
        return _check_black_box(progress, reduction, density, foreign)
    functions = [*target.prior.density.stages, target.likelihood.function]
    posterior, probe_points = _stored_points(
        progress, affordable_points(functions, MIN_POINTS, MAX_POINTS)
    )
    points = Points.join([posterior, probe_points]) if len(probe_points) else posterior
    full = reduction.full_vectors(points.x, rng)
    tolerance = _tolerance(target)
    names = target.prior.terms if target.random else None
    stored_logps = _stored_logps(points, full, reduction, target)
    pymc_logps = None
    for way in (PLAIN, STABLE, DEFAULT):
        # Compiling is slow, so it is used only if the other ways gave no values.
        if way == DEFAULT and pymc_logps is not None and not np.isnan(pymc_logps).all():
            break
        if evaluator := _pymc_density(graphs, names, way):
            pymc_logps = evaluator.totals(full)
            wrong = ~np.isclose(finite_or_neg_inf(pymc_logps), stored_logps, *tolerance)
            # Every posterior point must agree, but some of the probes need not.
            if not wrong[: len(posterior)].any() and wrong.sum() <= MAX_ILL_CONDITIONED_SHARE * len(
                probe_points
            ):
                return ()
    if pymc_logps is None or np.isnan(pymc_logps).all():
        return UNEVALUABLE
    # A run without the NumPy rules is many times slower, so they are blamed only if turning them
    # off changes the density.
    blame_rules = reduction.shortcuts.rules and _rules_cause_mismatch(
        graphs, full[wrong], stored_logps[wrong], names or graphs.terms, tolerance
    )
    kind = Kind.WRONG_RULE if blame_rules else Kind.WRONG_DENSITY
    return _mismatch_diagnostic(kind, stored_logps[wrong], pymc_logps[wrong])


def _check_black_box(
    progress: Sequence[Progress], reduction: ReducedModel, density: AuditedDensity, foreign: bool
) -> Diagnostics:
    """Check the densities of a model with a black box, if the limit on runs allows it.

    The sampler never compiles or marginalises such a model, so the only shortcut that can be at
    fault is a NumPy rule.
    """
    target, graphs = density.target, reduction.original
    if (
        density.affordable(verification.ExpectedValues.AUDIT_EVALUATIONS)
        < verification.ExpectedValues.AUDIT_EVALUATIONS
    ):
        return ()
    posterior = _stored_points(progress, verification.ExpectedValues.N_POINTS)[0]
    failed, runs = compare_black_box(posterior, reduction, graphs, target, foreign)
    density.charge(runs)
    # Each point is evaluated once with the rules and once without them.
    cost = 2 * len(posterior)
    if not failed or not reduction.shortcuts.rules or density.affordable(cost) < cost:
        return failed
    density.charge(cost)
    full = reduction.full_vectors(posterior.x, np.random.default_rng(0))
    stored_logps = _stored_logps(posterior, full, reduction, target)
    if not _rules_cause_mismatch(graphs, full, stored_logps, graphs.terms, _tolerance(target)):
        return failed
    return (failed[0]._replace(kind=Kind.WRONG_RULE),)


def _rules_cause_mismatch(
    graphs: Graphs, full: Array, stored_logps: Array, names: Collection[str], tolerance: Tolerance
) -> bool:
    """Return whether, at any point, the stored density is reproduced only with the NumPy rules."""
    terms = {name: graphs.terms[name] for name in names}
    with_rules, without = (
        finite_or_neg_inf(
            BatchedFunction(graphs.flat, terms, options).or_nan(full, len(terms)).sum(1)
        )
        for options in (graphs.compile_kwargs, {"mode": WITHOUT_RULES})
    )
    needs_rules = np.isclose(with_rules, stored_logps, *tolerance) & ~np.isclose(
        without, stored_logps, *tolerance
    )
    return bool(needs_rules.any())


def _mismatch_diagnostic(kind: Kind, stored_logps: Array, pymc_logps: Array) -> Diagnostics:
    """Return a diagnostic of the point at which the two log densities differ most."""
    # Infinities become the largest floats, so halving keeps the difference from overflowing.
    worst = np.abs(np.nan_to_num(stored_logps) / 2 - np.nan_to_num(pymc_logps) / 2).argmax()
    return (Diagnostic(kind, stored_logps[worst], details=(pymc_logps[worst],)),)
