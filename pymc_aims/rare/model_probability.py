"""Turn the model of an event into the plain functions and draws that the estimator works with."""

from collections.abc import Callable
from functools import cached_property

import numpy as np
import xarray as xr
from numpy.random import Generator

from pymc_aims.analysis.fits import MAX_VALUES, FittedPosterior, as_result
from pymc_aims.analysis.relabelling import reduced_as_fitted
from pymc_aims.graph.black_boxes import black_boxes
from pymc_aims.model import support
from pymc_aims.model.graphs import Graphs
from pymc_aims.model.postprocessing import Postprocessor
from pymc_aims.rare.event import Event
from pymc_aims.rare.margins import EventModel
from pymc_aims.target.likelihood import Likelihood
from pymc_aims.target.model_target import Evaluator, ModelTarget
from pymc_aims.target.prior import remembering
from pymc_aims.target.prior_mass import normalise
from pymc_aims.utils.arrays import Array

# The draws among which an event is counted. The most can count a probability of 1% to within 5%.
MIN_DRAWS, MAX_DRAWS = 4000, 40_000
# Between those limits, the most new random numbers in all. A quantile can take microseconds.
MAX_NEW_VALUES = 400_000

RANDOM = (
    "{} random given the model's free variables. Make each random quantity a named variable of "
    "the model."
)


class ModelFunctions:
    """The log density and the margins of an event's model. See `rare.event.Functions`.

    The `fit` gives the draws of the informed variables. `dispatch` says how a likelihood is to be
    run, and only the one that is given to it may call black boxes.

    Attributes
    ----------
    draws : array
        Whole flat vectors that follow the density.
    columns : array
        Marks the columns of those that the functions take. The others hold integers that are
        summed out, as the fit did, because the margins do not read them.
    """

    def __init__(
        self,
        event: EventModel,
        fit: FittedPosterior | None,
        dispatch: Callable[[Likelihood], Evaluator],
        rng: Generator,
    ) -> None:
        self.event, self._dispatch, self._width = event, dispatch, 1
        self.graphs = self._reduced = graphs = Graphs(event.model, False, {}, roles=event.roles)
        self._margins = graphs.expressions({"margins": event.margins})
        self.costly_margins = any(black_boxes(self._margins.values()))
        self.costly_logp = any(black_boxes(graphs.terms.values()))
        new = graphs.layout.dim - graphs.layout.mask(event.informed).sum()
        size = np.clip(MAX_NEW_VALUES // max(new, 1), MIN_DRAWS, MAX_DRAWS)
        size = int(min(size, MAX_VALUES // graphs.layout.dim))
        if fit is not None and event.informed:
            x = _posterior_draws(event, graphs, fit, size, rng)
            read = graphs.read_by(self._margins.values())
            self._reduced = reduced_as_fitted(graphs, x, fit.attrs, read).graphs
        else:
            x = self.draw_prior(size, rng)
        self.draws = x[np.isfinite(x).all(1)]
        self.columns = graphs.layout.mask(self._reduced.names)

    def as_event(self) -> Event:
        layout, columns = self.graphs.layout, self.columns
        discrete, standard = layout.discrete[columns], layout.mask(self.event.standard)[columns]
        return Event(self, self.draws[:, columns], discrete, standard, not self.event.informed)

    def as_start(self, x: Array, rng: Generator) -> xr.Dataset:
        """Return full flat vectors `x` in the form that `sample_aims` takes as `start`."""
        return as_result(Postprocessor(self.graphs, ())(x, rng))

    @cached_property
    def target(self) -> ModelTarget:
        """The target, whose likelihood gives the margins too, so a solver runs once for both."""
        target = ModelTarget(self._reduced, remembering(normalise), None, self._margins, False)
        if target.random:
            raise ValueError(RANDOM.format("The margins or the likelihood are"))
        if not self.event.informed and target.prior.improper:
            raise _improper(target.prior.improper)
        # An error shows the user's own variables, and not just their normal scores.
        values = self.graphs.expressions(self.event.values)
        cheap = {name: each for name, each in values.items() if not any(black_boxes([each]))}
        target.likelihood.describe.natural |= cheap
        return target.on(self._dispatch(target.likelihood))

    @cached_property
    def _likelihood(self) -> Likelihood:
        return Likelihood(self._reduced, self.target.prior.terms, {})

    @cached_property
    def _margins_alone(self) -> Likelihood:
        found = Likelihood(self.graphs, self.graphs.terms, self._margins)
        if found.function.random:
            raise ValueError(RANDOM.format("The margins are"))
        return found

    def both(self, x: Array) -> tuple[Array, Array]:
        logp = self.target.log_prior(x)
        if not (possible := logp > -np.inf).any():
            return logp, np.full((len(x), self._width), np.nan)
        rows = self.target.rows(x[possible])  # the log likelihood, the margins' number, and those
        logp[possible] += rows[:, 0]
        self._width = max(self._width, rows.shape[1] - 2)
        margins = np.full((len(x), self._width), np.nan)
        margins[possible, : rows.shape[1] - 2] = rows[:, 2:]
        return logp, margins

    def logp(self, x: Array) -> Array:
        if self.costly_logp:
            return self.both(x)[0]
        logp = self.target.log_prior(x)
        if (possible := logp > -np.inf).any():
            logp[possible] += self.target.on(self._likelihood.run).rows(x[possible])[:, 0]
        return logp

    def margins(self, x: Array) -> Array:
        if self.costly_margins:
            return self.both(x)[1]
        whole = np.zeros((len(x), len(self.columns)))
        whole[:, self.columns] = x
        return self._margins_alone.run("values", whole, None)[:, 2:]

    def draw_prior(self, n: int, rng: Generator) -> Array:
        return self.target.draw_prior(n, rng)


def _improper(names: list[str]) -> ValueError:
    return ValueError(
        f"The event depends on {names}, whose prior is improper, so it has no probability. Give "
        "it a proper prior, or pass a fit in which the data determine it as `idata`."
    )


def _posterior_draws(
    event: EventModel, graphs: Graphs, fit: FittedPosterior, size: int, rng: Generator
) -> Array:
    """Return about `size` flat vectors, in which the new variables are drawn given the fit's."""
    new = [name for name in graphs.names if name not in event.informed]
    if improper := [name for name in new if support.improper(graphs.model[name])]:
        raise _improper(improper)
    known = fit.points(Graphs(graphs.model, False, {}, held=new))
    known = np.repeat(known, max(size // len(known), 1) if new else 1, axis=0)
    x = np.zeros((len(known), graphs.layout.dim))
    x[:, graphs.layout.mask(event.informed)] = known
    if new:
        x[:, graphs.layout.mask(new)] = graphs.function(graphs.draws(new))(x, rng)
    return graphs.layout.spread(x[np.isfinite(x).all(1)], rng)
