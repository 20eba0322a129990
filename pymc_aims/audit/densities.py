"""The densities that the chains stored are PyMC's, at posterior draws and at earlier points.

That finds a stale or wrongly compiled program, a lost rewrite, a table that is not the model's,
and a worker with other code.
"""

import logging
from collections.abc import Collection, Sequence
from dataclasses import replace

import numpy as np
from numpy.random import Generator

from pymc_aims.annealing.population import Points
from pymc_aims.audit.findings import Account, Finding
from pymc_aims.audit.written import DEFAULT, PLAIN, STABLE, AsWritten
from pymc_aims.base.arrays import Array, or_impossible, spaced
from pymc_aims.execution import verification
from pymc_aims.execution.progress import Probes, Progress
from pymc_aims.execution.verification import Tolerance
from pymc_aims.model.graphs import Graphs
from pymc_aims.model.target import ModelTarget
from pymc_aims.structure.reduction import Reduction, Shortcuts

logger = logging.getLogger("pymc")

POINTS = (2, 6)  # of each kind, at least and at most
WORK, WORK_OF_A_CALL = 500_000, 150  # values that PyTensor may make for them; a call's overhead
ERROR = 0.01  # of a log density, which moves no result by more than its Monte Carlo error
RELATIVE = 1e-5  # error allowed besides, as libraries differ in their sums
ROUNDINGS = 1000  # of a coordinate, which that grows to in single precision
WILD = 0.5  # share of the earlier points that may be too ill-conditioned to be compared
UNEVALUABLE = Finding("PyMC cannot evaluate the model's density: see `model.debug()`.")


def _stored(progress: Sequence[Progress], most: int) -> tuple[Points, Points]:
    """Points of the posterior, and of all levels."""
    probes = Probes.join([each.probes for each in progress])
    earlier = Points.of(probes.x, probes.log_prior, probes.log_like)
    last = Points.join([each.chain.population.points for each in progress if each.chain.population])
    last = last[last.log_like > -np.inf]
    return last[spaced(len(last), most)], earlier[spaced(len(earlier), most)]


def _affordable(target: ModelTarget) -> int:
    tallies = [each.tally for each in (*target.prior.density.stages, target.likelihood.function)]
    work = sum(each.values + WORK_OF_A_CALL * each.calls for each in tallies)
    return int(np.clip(WORK // (work + 1), *POINTS))


def _ours(points: Points, full: Array, reduction: Reduction, target: ModelTarget) -> Array:
    """What PyMC's density should be at the `full` vectors, into which the points were restored."""
    heights = points.log_prior + target.prior.log_mass
    if target.random:  # only the prior can be compared
        return heights - target.prior.log_stand_in(full)
    return or_impossible(
        heights + points.log_like + sum(s.log_chance(full) for s in reduction.summed)
    )


def _tolerance(target: ModelTarget) -> Tolerance:
    return Tolerance(max(RELATIVE, ROUNDINGS * target.resolution), ERROR)


def _written(graphs: Graphs, names: Collection[str] | None, way: str) -> AsWritten | None:
    try:
        return AsWritten(graphs, names, way)
    except Exception as error:
        logger.debug("PyMC's density cannot be made in the %s way: %r", way, error)
        return None


def black_box_findings(
    points: Points, reduction: Reduction, real: Graphs, target: ModelTarget, foreign: bool
) -> tuple[list[Finding], int]:
    """With the runs that they took. With `foreign` workers, a difference is an error."""
    full = reduction.whole(points.x, np.random.default_rng(0))
    ours = _ours(points, full, reduction, target)
    if (written := _written(real, None, STABLE) or _written(real, None, DEFAULT)) is None:
        return [UNEVALUABLE], 0
    found = verification.compare(ours, lambda rows: written(full[rows]), _tolerance(target), 1)
    if found.changed and foreign:
        raise verification.mismatch(ours, found.values)
    return [_finding(ours, found.values, None)] if found.changed else [], found.runs


def check_densities(
    progress: Sequence[Progress],
    reduction: Reduction,
    account: Account,
    foreign: bool,
    rng: Generator,
) -> list[Finding]:
    """Emulators are no model's density, and `emulated.py` checks them."""
    target = account.target
    if reduction.graphs.known is not None:
        return []
    if target.likelihood.black_box and not target.random:
        if account.affordable(verification.Expected.LAST) < verification.Expected.LAST:
            return []
        last = _stored(progress, verification.Expected.COUNT)[0]
        findings, runs = black_box_findings(last, reduction, reduction.original, target, foreign)
        account.charge(runs)
        return findings
    last, earlier = _stored(progress, _affordable(target))
    points = Points.join([last, earlier]) if len(earlier) else last
    full = reduction.whole(points.x, rng)
    ours, theirs = _ours(points, full, reduction, target), None
    for way in (PLAIN, STABLE, DEFAULT):
        if way == DEFAULT and theirs is not None and not np.isnan(theirs).all():
            break
        if written := _written(
            reduction.original, target.prior.terms if target.random else None, way
        ):
            theirs = written(full)
            wrong = ~np.isclose(or_impossible(theirs), ours, *_tolerance(target))
            if not wrong[: len(last)].any() and wrong.sum() <= WILD * len(earlier):
                return []
    if theirs is None or np.isnan(theirs).all():
        return [UNEVALUABLE]
    return [_finding(ours[wrong], theirs[wrong], _remedy(reduction))]


def _remedy(reduction: Reduction) -> Shortcuts | None:
    """Which shortcut is at fault is not known, so they go one by one, the least missed first."""
    shortcuts = reduction.shortcuts
    if shortcuts.compiling:
        return replace(shortcuts, compiling=False)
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
