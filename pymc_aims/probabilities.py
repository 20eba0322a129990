"""`probability`: the probability of an event, however small, under a fit or under the prior.

This file checks the user's arguments and words the warnings. The method is in the package `rare`.
"""

import warnings
from collections.abc import Mapping, Sequence
from contextlib import ExitStack
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph import Variable

from pymc_aims.analysis.fits import read_fit, resolve_model
from pymc_aims.core.diagnostics import Kind
from pymc_aims.exceptions import AIMSWarning
from pymc_aims.graph.batched import as_tensor
from pymc_aims.graph.black_boxes import black_boxes
from pymc_aims.model.rebuilding import random_ancestors
from pymc_aims.parallel.dispatcher import AnyExecutor, check_executor
from pymc_aims.parallel.lifetime import Workers
from pymc_aims.parallel.watchdog import Watchdog
from pymc_aims.rare.event_model import under_posterior, under_prior
from pymc_aims.rare.model_functions import ModelFunctions
from pymc_aims.rare.smoothing import estimate_by_smoothing
from pymc_aims.rare.strategy import estimate_probability
from pymc_aims.run import arguments, bambi
from pymc_aims.run.display import Display
from pymc_aims.sampling import sample_aims
from pymc_aims.target.likelihood import Likelihood
from pymc_aims.target.model_target import Evaluator
from pymc_aims.utils import compat, status

# The warning for each check that an estimate can fail.
MESSAGES = {
    Kind.EVENT_NOT_REACHED: (
        "No point was found at which all margins are positive. Either the probability is under "
        "about 1e-16, or the margins are flat outside the event. Give margins that rise towards "
        "the event."
    ),
    Kind.IMPRECISE_PROBABILITY: (
        "The standard error is over a fifth of the estimated probability. Give smooth margins if "
        "you can, since they allow a smaller error."
    ),
    Kind.UNFINISHED_EVENT_SEARCH: (
        "The search was still finding new regions of the event when it reached its limit, so the "
        "probability may be larger. Split the event into parts, and estimate each one."
    ),
    Kind.CONTRADICTED_PROBABILITY: (
        "A rough estimate by subset simulation was far larger than this probability, so a region "
        "of the event may have been missed. Compare the results for other values of `random_seed`."
    ),
    Kind.MODE_MISSING_FROM_DRAWS: (
        "The posterior has a mode that the draws of `idata` lack, or hold too little of. This "
        "probability includes that mode, but other results from the fit do not. Sample again."
    ),
    Kind.TOO_FEW_DRAWS_IN_EVENT: (
        "Fewer of the draws are in the event than the model's density implies, so the draws may "
        "lack a part of the event. Sample again, and compare the probabilities."
    ),
}


class Probability(NamedTuple):
    """An estimated probability and its standard error."""

    estimate: float
    se: float


def _margins_vector(margins: Any, model: pm.Model) -> Variable:
    """Check the user's `margins`, and return them all as one vector expression."""
    parts = list(margins) if isinstance(margins, list | tuple) else [margins]
    if not parts or not all(isinstance(each, Variable) for each in parts):
        raise TypeError(f"`margins` must be expressions of the model's variables, not {margins!r}.")
    if any(as_tensor(each).dtype == "bool" for each in parts):
        raise TypeError(
            "`margins` must be numbers that are positive in the event, and not a comparison, "
            "because their values guide the search for the event. For `a > b`, pass `a - b`."
        )
    if not random_ancestors(model, parts):
        raise ValueError(
            "`margins` depend on no free variable of `model`. Pass the model that they belong to."
        )
    return pt.concatenate([as_tensor(each).ravel().astype("float64") for each in parts])


def probability(
    margins: Variable | Sequence[Variable],
    idata: compat.Result | None = None,
    *,
    model: pm.Model | Any = None,
    random_seed: Any = None,
    progressbar: bool = True,
    executor: AnyExecutor | None = None,
    potentials: Mapping[str, str] | None = None,
) -> Probability:
    """Estimate the probability of an event, which may be as small as about 1e-9.

    The event is that all of the expressions in `margins` are positive. For a common event, the
    estimate is the share of the draws that fall in it. The probability of a rare event is estimated
    from the model's density, and is checked against that share.

    Parameters
    ----------
    margins : variable or list of variables
        Expressions of the model's variables, of any shape, such as ``drift - limit``. For an event
        in which any one of them is positive, pass their maximum. An observed variable stands for
        a new observation. A Bambi model's intercept stands for the intercept that Bambi reports.
    idata : InferenceData or DataTree, optional
        A fit of the model, by any sampler. Variables that were added to the model after the fit
        follow their prior. If the fit used `relabel=True`, its ordering of exchangeable parts is
        undone first. Without `idata`, the probability is under the prior.
    model : pm.Model or bambi.Model, optional
        By default, the model of the enclosing `with` block.
    random_seed : int or numpy Generator, optional
        A seed that makes the estimate repeatable.
    progressbar : bool
        Whether to show the stage that the call has reached.
    executor : concurrent.futures.Executor or dask.distributed.Client, optional
        Workers among which each batch of evaluations is divided.
    potentials : dict, optional
        The role of each `pm.Potential`, as for `sample_aims`. Without `idata`, the Potentials with
        the role "prior" belong to the prior, and the others are left out. The posterior always
        includes every Potential.

    Returns
    -------
    estimate, se : float
        A named tuple of the probability and its standard error. The error is about 5% of the
        estimate, or less for a common event.

    Raises
    ------
    ValueError
        If `idata` is a fit of another model or of other data, or if the event depends on an
        improper prior that no data determine. The message names the variable.

    Warns
    -----
    AIMSWarning
        If the fit gave a warning or lacks a mode, if the event was not reached, if a part of it
        may have been missed, if the estimate is imprecise, or if a margin was NaN.

    Examples
    --------
    >>> with pm.Model():
    ...     load, strength = pm.Gumbel("load", 1, 0.2), pm.LogNormal("strength", 1.5, 0.1)
    ...     estimate, se = pm_aims.probability(load - strength)
    """
    pymc_model = resolve_model(model)
    vector = _margins_vector(margins, pymc_model)
    roles = arguments.checked_roles(potentials, pymc_model)
    check_executor(executor)
    vector = bambi.with_reported_intercepts(vector, pymc_model, bambi.predictor_means(model, idata))
    # Derive the seed as for a run with one chain, one core and no checkpoint.
    rng = np.random.default_rng(arguments.chain_seeds(random_seed, 1, 1, None))
    with ExitStack() as stack, np.errstate(all="ignore"):
        if progressbar:
            stack.enter_context(Display(None))
        watchdog = stack.enter_context(Watchdog())
        workers = stack.enter_context(Workers(watchdog, executor))

        def dispatch(likelihood: Likelihood) -> Evaluator:
            """Return a function that runs the likelihood, on the executor if there is one."""
            black_box = likelihood.black_box or any(black_boxes([vector]))
            return workers.evaluator(likelihood, black_box)

        if idata is None:
            fit = None
            event_model = under_prior(pymc_model, vector, roles)
        else:
            fit = read_fit(idata, model, rng)
            event_model = under_posterior(pymc_model, vector, fit.draws)
        status.show_status("AIMS looks for the event.")
        functions = ModelFunctions(event_model, fit, dispatch, rng)
        event = functions.as_event()
        # `refit` is one of the estimators that `estimate_probability` may try. It runs
        # `sample_aims` with and without a smoothed indicator of the event as a factor of the
        # posterior, and uses the ratio of the two evidences.
        sample = partial(sample_aims, potentials=fit.roles if fit else None, progressbar=False)
        refit = partial(estimate_by_smoothing, sample, functions, rng)
        estimate = estimate_probability(event, rng, refit)
        status.show_status(
            f"AIMS has estimated its probability, in {event.evaluations:,} evaluations."
        )

    messages = list(fit.warnings) if fit else []
    messages += [MESSAGES[diagnostic.kind] for diagnostic in estimate.diagnostics]
    if event.nan_margins:
        messages.append(
            f"A margin was NaN at {event.nan_margins:,} points, which were counted as outside the "
            "event. If such points belong to the event, make the margin positive there."
        )
    for message in messages:
        warnings.warn(message, AIMSWarning, stacklevel=2)
    return Probability(float(estimate.probability), float(estimate.se))
