"""Judge a call's chains, and turn them into its result and its warnings."""

import json
import logging
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pymc
import pytensor
import scipy

import pymc_aims
from pymc_aims.audit.values import NamedDraws, check_values
from pymc_aims.core.diagnostics import Diagnostic
from pymc_aims.core.state import Chain
from pymc_aims.model.fingerprint import RECORDED_DRAWS, fingerprint
from pymc_aims.model.roles import potential_records
from pymc_aims.results.building import Builder, latest, sample_stats, shown_points
from pymc_aims.run import messages
from pymc_aims.run.call import CallOutcome
from pymc_aims.run.problem import Problem
from pymc_aims.run.wording import worded
from pymc_aims.target.prior import density_marks
from pymc_aims.utils import compat
from pymc_aims.utils.arrays import Array, spaced

logger = logging.getLogger("pymc")

LIBRARIES = (pymc_aims, pymc, pytensor, np, scipy)


class Approximation(NamedTuple):
    """What a result must report if its draws come from an approximate likelihood."""

    log_z_correction: float  # This is added to each chain's log evidence.
    log_z_se: float  # The standard error of that correction, which all chains share.
    diagnostics: Sequence[Diagnostic]  # The checks that the approximation has failed.
    cure: str  # The advice that ends a warning.
    attrs: Mapping[str, str]  # These replace the result's `surrogate`, `route` and `mode_search`.
    auxiliary_outputs: Callable[[Array], Array | None]  # Returns them without running a solver.


def _doubts(
    problem: Problem, outcome: CallOutcome, approximation: Approximation | None
) -> tuple[tuple[str, ...], bool]:
    """Of the audit, the prior and the finished chains, in words; and whether mass may be unseen."""
    runs, prior, describe = outcome.runs, problem.target.prior, problem.target.hints.describe
    pooled = np.vstack([chain.draws.x for chain in runs.chains if chain.draws])
    shared = approximation.diagnostics if approximation else ()
    diagnostics = [*((None, each) for each in shared), *runs.diagnostics()]
    of_model = (
        *outcome.audit.diagnostics,
        *prior.impropriety(pooled, bool(diagnostics)),
        *prior.diagnostics(pooled),
        *(() if approximation else problem.target.rounding_diagnostics(pooled)),
    )
    of_chains = dict.fromkeys(
        ("" if number is None else f"Chain {number}: ") + worded(each, describe)
        for number, each in diagnostics
    )
    hidden = bool(of_model) or any(each.hides_mass for _, each in diagnostics)
    texts = (worded(each, describe) for each in (*outcome.unmet, *of_model))
    return (*texts, *of_chains), hidden


def _warnings(
    problem: Problem, outcome: CallOutcome, found: tuple[str, ...], hidden: bool, cure: str | None
) -> list[str]:
    chains, store, settings = outcome.runs.chains, outcome.checkpoint, problem.settings
    texts = [messages.nans(chains, problem.target.hints.likelihood)]
    if not outcome.runs.finished:
        path = str(store.path) if store and not store.failed else None
        texts.append(messages.stop(chains, outcome.interrupted, path, settings.budget))
    elif found:
        cure = cure or messages.cure(settings.kernel, store is not None)
        texts.append(messages.doubts(found, cure, hidden))
    return [text for text in texts if text]


def _attributes(problem: Problem, outcome: CallOutcome, surrogate: str) -> dict[str, object]:
    """What was used to get the result is also logged."""
    runs = outcome.runs
    if surrogate:
        logger.info("%s", surrogate)
    if structure := problem.reduction.describe(runs.chains):
        logger.info("AIMS used the model's structure: %s.", structure)
    attrs: dict[str, object] = {
        "sampling_time": outcome.seconds,
        "kernel": repr(problem.settings.kernel),
        "threshold": problem.settings.schedule.threshold,
        "structure": structure,
        "attempts": 1
        + max(c.attempt for c in runs.chains)
        + problem.reduction.shortcuts.withdrawals,
        "surrogate": surrogate,
        "mode_search": messages.mode_search(runs.chains),
        "random_seed": json.dumps([chain.seed for chain in runs.chains]),
        "versions": ", ".join(f"{each.__name__} {each.__version__}" for each in LIBRARIES),
    }
    graphs, prior = problem.reduction.original, problem.target.prior
    attrs["potentials"] = json.dumps(potentials := potential_records(graphs))
    if improper := prior.improper:
        attrs["improper_priors"] = ", ".join(map(repr, improper))
        unnormalised = {
            name: [potentials[name]["formula"]]
            for name in graphs.prior_potentials
            if name not in prior.terms
        }
        attrs["improper_densities"] = json.dumps(density_marks(graphs, improper) | unnormalised)
    if problem.settings.budget is not None:
        attrs["budget"] = problem.settings.budget * problem.settings.runs
    if outcome.checkpoint and not runs.finished:
        attrs["checkpoint"] = str(outcome.checkpoint.path)
    return attrs


def _affordable_points(problem: Problem, outcome: CallOutcome) -> float:
    """Return the number of points at which the audit may run the result's black boxes again."""
    runs, settings, postprocessor = outcome.runs, problem.settings, problem.postprocessor
    if not runs.finished or outcome.interrupted or outcome.audit.diagnostics:
        return 0
    points = sum(len(x) for chain in runs.chains for x in (latest(chain), *chain.kept))
    left = (settings.most - runs.evaluations) * settings.runs - postprocessor.runs(points)
    return left / (settings.runs + postprocessor.runs(1))


def report(
    problem: Problem,
    outcome: CallOutcome,
    started: bool,
    approximation: Approximation | None = None,
) -> tuple[compat.Result, list[str]]:
    """The result, and the warnings that go with it. `started` is whether it was given `start`."""
    runs, order = outcome.runs, problem.order(outcome.runs.chains)
    found, hidden = _doubts(problem, outcome, approximation) if runs.finished else ((), False)
    auxiliary_outputs = approximation.auxiliary_outputs if approximation else runs.auxiliary_outputs
    if shown := [x for chain in runs.chains for x in (latest(chain), *chain.kept) if len(x)]:
        auxiliary_outputs(np.vstack(shown))  # so that any that are missing are counted

    def sample(chain: Chain, x: Array) -> NamedDraws:
        return (
            problem.sample(chain, x, order, auxiliary_outputs(x)) if len(x) else NamedDraws(x, {})
        )

    draws = list(map(sample, runs.chains, shown_points(runs.chains)))
    kept = [[sample(chain, x) for x in chain.kept] for chain in runs.chains]
    verdict = check_values(
        problem.reduction.original,
        problem.postprocessor,
        [each for each in draws if each.values],
        [each for levels in kept for each in levels if each.values],
        0 if approximation else _affordable_points(problem, outcome),
    )
    warnings = _warnings(
        problem,
        outcome,
        found,
        hidden,
        approximation.cure if approximation else None,
    )
    warnings += [worded(each, problem.target.hints.describe) for each in verdict.diagnostics]
    if order is not None and runs.finished and not order.pivots:
        warnings.append(messages.UNLABELLED)
    attrs = _attributes(
        problem, outcome, approximation.attrs["surrogate"] if approximation else ""
    ) | {"warnings": "\n\n".join(warnings)}
    attrs["route"] = messages.route(runs.chains, runs.plans[0], started)
    if approximation:
        attrs |= approximation.attrs
    if runs.finished:
        x = latest(runs.chains[0])
        x = problem.reduction.whole(x[spaced(len(x), RECORDED_DRAWS)], np.random.default_rng(0))
        attrs["fingerprint"] = fingerprint(problem.reduction.original, x)
    gain = approximation.log_z_correction if approximation else 0.0
    gain_se = approximation.log_z_se if approximation else 0.0
    shared_se = np.hypot(problem.target.prior.log_mass_se, gain_se) + (np.inf if hidden else 0)
    billed = [each.billed() for each in runs.progress]
    billed = [replace(c, draws=c.draws and c.draws._replace(log_z=c.log_z + gain)) for c in billed]
    billed[0] = replace(billed[0], spent=billed[0].spent + verdict.evaluations)
    stats = sample_stats(billed, shared_se, attrs)
    builder = Builder(
        problem.reduction.original.model,
        [each.values for each in draws],
        [[each.values for each in levels] for levels in kept],
        problem.contents,
    )
    return builder.build(runs.chains, stats), warnings
