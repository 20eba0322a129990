"""`probability`: the chance of an event, however small, under a fit or under the prior."""

import warnings
from collections.abc import Sequence
from contextlib import ExitStack, closing
from typing import Any, NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph import Variable
from pytensor.graph.traversal import ancestors

from pymc_aims.annealing.normalising import normalise
from pymc_aims.annealing.rare.estimate import Doubt, estimate
from pymc_aims.annealing.rare.event import Event
from pymc_aims.annealing.rare.scores import Scores
from pymc_aims.base import compat, status
from pymc_aims.base.arrays import Array
from pymc_aims.driver import arguments
from pymc_aims.driver.fits import check_fit, model_of
from pymc_aims.evaluation.batched import as_tensor
from pymc_aims.evaluation.black_boxes import black_boxes
from pymc_aims.exceptions import AIMSWarning
from pymc_aims.execution.display import Display
from pymc_aims.execution.guardian import Guardian
from pymc_aims.execution.workers import AnyExecutor, Dispatcher, check_executor
from pymc_aims.model.earlier import earlier_draws, lacking
from pymc_aims.model.graphs import Graphs
from pymc_aims.model.prior import remembering
from pymc_aims.model.target import ModelTarget

DRAWS, MOST_VALUES = 40_000, 10_000_000  # that describe the density; and their values in all
DOUBTS = {
    Doubt.UNREACHED: (
        "No point was found at which all margins are positive, so the probability is under about "
        "1e-16, or the margins are flat on the way. Give margins that rise towards the event."
    ),
    Doubt.IMPRECISE: "The error is over a fifth of the estimate. Smooth margins would lower it.",
    Doubt.UNFINISHED_SEARCH: (
        "The search was still finding new regions of the event, so the probability may be larger. "
        "Split the event into parts."
    ),
    Doubt.CONTRADICTED: (
        "A rough estimate by subset simulation was far larger, so a region may have been missed. "
        "Try other seeds."
    ),
}


class Probability(NamedTuple):
    """A probability and its standard error."""

    estimate: float
    se: float


def _joined(margins: Any) -> Variable:
    parts = list(margins) if isinstance(margins, list | tuple) else [margins]
    if not parts or not all(isinstance(each, Variable) for each in parts):
        raise TypeError(f"`margins` must be expressions of the model's variables, not {margins!r}.")
    if any(as_tensor(each).dtype == "bool" for each in parts):
        raise TypeError(
            "`margins` must be numbers that are positive in the event, and not a comparison: they "
            "show the way to it. For `a > b`, pass `a - b`."
        )
    return pt.concatenate([as_tensor(each).ravel().astype("float64") for each in parts])


def _target(graphs: Graphs, margins: Variable, fitted: bool) -> ModelTarget:
    """Its likelihood gives the margins too, so that a solver runs once for both."""
    found = graphs.expressions({"margins": margins})
    if not any(piece in set(ancestors(found.values())) for piece in graphs.pieces.values()):
        raise ValueError("`margins` depend on no free variable of `model`. Pass their own model.")
    if not fitted:
        if improper := sorted(set(graphs.names) - set(graphs.priors())):
            raise ValueError(f"The prior of {improper} is improper. Pass a fit as `idata`.")
        graphs = graphs.emulated({name: graphs.factors[name] for name in graphs.names}, {})
    target = ModelTarget(graphs, remembering(normalise), None, found, gradient=False)
    if target.random:
        raise ValueError(
            "The margins or the likelihood are random given the model's free variables. Make "
            "each random quantity a named variable of the model."
        )
    if not fitted and target.prior.improper:
        raise ValueError(
            f"The prior of {target.prior.improper} is improper. Pass a fit as `idata`."
        )
    return target


def _fitted_draws(idata: compat.Result, graphs: Graphs, rng: np.random.Generator) -> Array:
    """Variables that the fit lacks follow their prior, so nothing in the fit may depend on them."""
    new = lacking(idata, graphs)
    read = set(ancestors(term for name, term in graphs.terms.items() if name not in new))
    new = [name for name in new if graphs.pieces[name] not in read]
    known = Graphs(graphs.model, False, {}, held=new)
    x = earlier_draws(idata, known, min(DRAWS, MOST_VALUES // graphs.layout.dim))
    whole = np.zeros((len(x), graphs.layout.dim))
    whole[:, graphs.layout.mask(known.names)] = x
    if new:
        whole[:, graphs.layout.mask(new)] = graphs.function(graphs.draws(new))(whole, rng)
    return graphs.layout.spread(whole, rng)


def _event(target: ModelTarget, x: Array, normalised: bool) -> Event:
    width = 1

    def function(x: Array) -> tuple[Array, Array]:
        nonlocal width
        heights = target.log_prior(x)
        if not (alive := heights > -np.inf).any():
            return heights, np.full((len(x), width), np.nan)
        rows = target.rows(x[alive])  # the log likelihood, the margins' number, and those
        heights[alive] += rows[:, 0]
        margins = np.full((len(x), width := max(width, rows.shape[1] - 2)), np.nan)
        margins[alive, : rows.shape[1] - 2] = rows[:, 2:]
        return heights, margins

    return Event(function, *Scores.of(x[np.isfinite(x).all(1)], target.lattice), normalised)


def probability(
    margins: Variable | Sequence[Variable],
    idata: compat.Result | None = None,
    *,
    model: pm.Model | None = None,
    random_seed: Any = None,
    progressbar: bool = True,
    executor: AnyExecutor | None = None,
) -> Probability:
    """Estimate the probability that all margins are positive, down to about 1e-9.

    Parameters
    ----------
    margins : variable or list of variables
        Expressions of the model's variables, of any shape, such as ``drift - limit``. For an event
        in which any one of them is positive, pass their maximum.
    idata : InferenceData or DataTree, optional
        A fit of the model, by any sampler. Variables that were added since follow their prior.
        Without it, the probability is under the prior, and Potentials are left out.
    model : pm.Model, optional
        By default, that of the enclosing `with` block.
    random_seed : int or numpy Generator, optional
    progressbar : bool
        Whether to say what the call is busy with.
    executor : concurrent.futures.Executor or dask.distributed.Client, optional
        Workers over which each batch is spread.

    Returns
    -------
    estimate, se : float
        A named tuple. The error is about 5% of the estimate.

    Warns
    -----
    AIMSWarning
        If the event was not reached, or a part of it may have been missed.

    Examples
    --------
    >>> with pm.Model():
    ...     load, strength = pm.Gumbel("load", 1, 0.2), pm.LogNormal("strength", 1.5, 0.1)
    ...     estimate, se = pm_aims.probability(load - strength)
    """
    graphs, joined = Graphs(model_of(model), False, {}), _joined(margins)
    check_executor(executor)
    if idata is not None:
        check_fit(idata, graphs.model)
    rng = np.random.default_rng(arguments.chain_seeds(random_seed, 1, 1, None))
    with ExitStack() as stack, np.errstate(all="ignore"):
        if progressbar:
            stack.enter_context(Display(None))
        target, guardian = _target(graphs, joined, idata is not None), Guardian()
        stack.enter_context(closing(guardian))
        if any(black_boxes([joined])) or target.likelihood.black_box:
            guardian.start()
        if executor is not None:
            workers = Dispatcher(target.likelihood, executor, None, guardian)
            target = target.on(stack.enter_context(closing(workers)))
        size = min(DRAWS, MOST_VALUES // target.dim)
        x = target.draw_prior(size, rng) if idata is None else _fitted_draws(idata, graphs, rng)
        status.tell("AIMS looks for the event.")
        found = estimate(event := _event(target, x, idata is None), rng)
        status.tell(f"AIMS has estimated its probability, in {event.evaluations:,} evaluations.")
    texts = [DOUBTS[each] for each in found.doubts]
    if event.undefined:
        texts.append(f"A margin was NaN at {event.undefined:,} points, which were not counted.")
    if idata is not None and getattr(getattr(idata, "sample_stats", None), "attrs", {}).get(
        "warnings"
    ):
        texts.append("The fit gave a warning, so this probability may be wrong too.")
    for text in texts:
        warnings.warn(text, AIMSWarning, stacklevel=2)
    return Probability(float(found.probability), float(found.se))
