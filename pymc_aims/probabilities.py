"""`probability`: the chance of an event, however small, under a fit or under the prior."""

import warnings
from collections.abc import Mapping, Sequence
from contextlib import ExitStack, closing
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph import Variable

from pymc_aims.analysis.fits import model_of, read_fit
from pymc_aims.core.diagnostics import Kind
from pymc_aims.exceptions import AIMSWarning
from pymc_aims.graph.batched import as_tensor
from pymc_aims.graph.black_boxes import black_boxes
from pymc_aims.model.rebuilding import random_ancestors
from pymc_aims.parallel.executor import AnyExecutor, Dispatcher, check_executor
from pymc_aims.parallel.watchdog import Watchdog
from pymc_aims.rare.estimate import estimate
from pymc_aims.rare.margins import under_posterior, under_prior
from pymc_aims.rare.model_probability import ModelFunctions
from pymc_aims.rare.smoothing import by_smoothing
from pymc_aims.run import arguments, bambi
from pymc_aims.run.display import Display
from pymc_aims.sampling import sample_aims
from pymc_aims.target.likelihood import Likelihood
from pymc_aims.target.model_target import Evaluator
from pymc_aims.utils import compat, status

MESSAGES = {
    Kind.EVENT_NOT_REACHED: (
        "No point was found at which all margins are positive, so the probability is under about "
        "1e-16, or the margins are flat on the way. Give margins that rise towards the event."
    ),
    Kind.IMPRECISE_PROBABILITY: (
        "The error is over a fifth of the estimate. Smooth margins would lower it."
    ),
    Kind.UNFINISHED_EVENT_SEARCH: (
        "The search was still finding new regions of the event, so the probability may be larger. "
        "Split the event into parts."
    ),
    Kind.CONTRADICTED_PROBABILITY: (
        "A rough estimate by subset simulation was far larger, so a region may have been missed. "
        "Try other seeds."
    ),
    Kind.MODE_MISSING_FROM_DRAWS: (
        "The posterior has a mode that the draws of `idata` lack, or hold too little of. This "
        "probability includes that mode, but other results from the fit do not. Sample again."
    ),
    Kind.TOO_FEW_DRAWS_IN_EVENT: (
        "Fewer of the draws are in the event than the model's density implies, so the draws may "
        "lack a part of it. Sample again, and compare the probabilities."
    ),
}


class Probability(NamedTuple):
    """A probability and its standard error."""

    estimate: float
    se: float


def _joined(margins: Any, model: pm.Model) -> Variable:
    """Check the user's margins, and return them as one vector."""
    parts = list(margins) if isinstance(margins, list | tuple) else [margins]
    if not parts or not all(isinstance(each, Variable) for each in parts):
        raise TypeError(f"`margins` must be expressions of the model's variables, not {margins!r}.")
    if any(as_tensor(each).dtype == "bool" for each in parts):
        raise TypeError(
            "`margins` must be numbers that are positive in the event, and not a comparison: they "
            "show the way to it. For `a > b`, pass `a - b`."
        )
    if not random_ancestors(model, parts):
        raise ValueError("`margins` depend on no free variable of `model`. Pass their own model.")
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
    """Estimate the probability that all margins are positive, from one down to about 1e-9.

    A common event is counted among the draws. A rare one is estimated from the model's density,
    and that estimate is checked against the count.

    Parameters
    ----------
    margins : variable or list of variables
        Expressions of the model's variables, of any shape, such as ``drift - limit``. For an event
        in which any one of them is positive, pass their maximum. An observed variable stands for
        a new draw of it. A Bambi model's intercept is the one that its results report.
    idata : InferenceData or DataTree, optional
        A fit of the model, by any sampler. Variables that were added since follow their prior.
        After `relabel=True`, the probability is still that of the model as it is written.
        Without `idata`, the probability is under the prior of what the margins depend on.
    model : pm.Model or bambi.Model, optional
        By default, that of the enclosing `with` block.
    random_seed : int or numpy Generator, optional
    progressbar : bool
        Whether to say what the call is busy with.
    executor : concurrent.futures.Executor or dask.distributed.Client, optional
        Workers over which each batch is spread.
    potentials : dict, optional
        The role of each `pm.Potential`, as for `sample_aims`. Without `idata`, those with the role
        "prior" belong to the prior, and the others are left out. The posterior has them all.

    Returns
    -------
    estimate, se : float
        A named tuple. The error is about 5% of the estimate, or less for a common event.

    Raises
    ------
    ValueError
        If `idata` is a fit of another model or of other data, or if the event depends on an
        improper prior that no data determine. The message names the variable.

    Warns
    -----
    AIMSWarning
        If the fit gave a warning or lacks a mode, if the event was not reached, or if a part of
        it may have been missed.

    Examples
    --------
    >>> with pm.Model():
    ...     load, strength = pm.Gumbel("load", 1, 0.2), pm.LogNormal("strength", 1.5, 0.1)
    ...     estimate, se = pm_aims.probability(load - strength)
    """
    own = model_of(model)
    joined = _joined(margins, own)
    roles = arguments.checked_roles(potentials, own)
    check_executor(executor)
    joined = bambi.with_reported_intercepts(joined, own, bambi.predictor_means(model, idata))
    rng = np.random.default_rng(arguments.chain_seeds(random_seed, 1, 1, None))
    with ExitStack() as stack, np.errstate(all="ignore"):
        if progressbar:
            stack.enter_context(Display(None))
        watchdog = stack.enter_context(closing(Watchdog()))

        def dispatch(likelihood: Likelihood) -> Evaluator:
            if likelihood.black_box or any(black_boxes([joined])):
                watchdog.start()
            if executor is None:
                return likelihood.run
            return stack.enter_context(closing(Dispatcher(likelihood, executor, None, watchdog)))

        fit = None if idata is None else read_fit(idata, model, rng)
        part = under_posterior(own, joined, fit.draws) if fit else under_prior(own, joined, roles)
        status.tell("AIMS looks for the event.")
        functions = ModelFunctions(part, fit, dispatch, rng)
        sample = partial(sample_aims, potentials=fit.roles if fit else None, progressbar=False)
        smoothing = partial(by_smoothing, sample, functions, rng)
        found = estimate(event := functions.as_event(), rng, smoothing)
        status.tell(f"AIMS has estimated its probability, in {event.evaluations:,} evaluations.")
    texts = [*(fit.warnings if fit else ()), *(MESSAGES[each.kind] for each in found.diagnostics)]
    if event.undefined:
        texts.append(f"A margin was NaN at {event.undefined:,} points, which were not counted.")
    for text in texts:
        warnings.warn(text, AIMSWarning, stacklevel=2)
    return Probability(float(found.probability), float(found.se))
