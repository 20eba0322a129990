"""Turn the PyMC model of an event into the array functions and draws that the estimators use."""

from collections.abc import Callable
from functools import cached_property

import numpy as np
import xarray as xr
from numpy.random import Generator

from pymc_aims.analysis.fits import MAX_VALUES, FittedPosterior, draws_as_dataset
from pymc_aims.analysis.relabelling import reduced_as_fitted
from pymc_aims.graph.black_boxes import black_boxes
from pymc_aims.model import distributions
from pymc_aims.model.graphs import Graphs
from pymc_aims.model.postprocessing import Postprocessor
from pymc_aims.rare.event import Event
from pymc_aims.rare.event_model import EventModel
from pymc_aims.target.likelihood import Likelihood
from pymc_aims.target.model_target import Evaluator, ModelTarget
from pymc_aims.target.prior import with_cache
from pymc_aims.target.prior_mass import normalise_density
from pymc_aims.utils.arrays import Array

# The limits on the number of draws that are made for counting an event. With the larger number, a
# probability of 1% has a relative error of 5%. The memory limit `MAX_VALUES` overrides both.
MIN_DRAWS = 4000
MAX_DRAWS = 40_000
# Between those limits, the number of draws is this number divided by the total size of the *new*
# variables, which are those that the data do not inform. This bounds the time, since each of their
# elements may need a quantile, which can take microseconds.
MAX_NEW_VALUES = 400_000
# The margins are computed as auxiliary outputs of a `Likelihood`. For each point, its `run` returns
# the row [log likelihood, number of margins, *margins], so the margins start at this column.
FIRST_MARGIN_COLUMN = 2


class ModelFunctions:
    """The log density and the margins of an event's model, as `event.EventFunctions` describes.

    Parameters
    ----------
    event_model : EventModel
    fit : FittedPosterior or None
        The source of the informed variables' draws. It is None under the prior.
    dispatch : callable
        Returns a function that runs a given likelihood, in this process or on workers. It is called
        at most once, and every black box of the likelihood or the margins runs through its result.
    rng : Generator

    Attributes
    ----------
    draws : array (n, size of a flat vector)
        Draws of the density. Each is a *flat vector*, which concatenates the values of all the
        model's free variables.
    columns : bool array (size of a flat vector,)
        Marks the columns of a flat vector that make up a point `x`. The other columns hold integers
        that the fit summed out. They stay summed out because the margins do not read them.
    """

    def __init__(
        self,
        event_model: EventModel,
        fit: FittedPosterior | None,
        dispatch: Callable[[Likelihood], Evaluator],
        rng: Generator,
    ) -> None:
        # The argument False puts the flat vectors on PyMC's unconstrained scale.
        graphs = Graphs(event_model.model, False, {}, roles=event_model.roles)
        self.event_model = event_model
        self.graphs = graphs
        self._reduced_graphs = graphs  # The graphs with integers summed out, if there are any.
        self._dispatch = dispatch
        self._margin_outputs = graphs.expressions({"margins": event_model.margins})
        self._n_margins = 1  # The true number is known only after an evaluation.
        self.costly_margins = any(black_boxes(self._margin_outputs.values()))
        self.costly_logp = any(black_boxes(graphs.terms.values()))

        new_dim = graphs.layout.dim - graphs.layout.mask(event_model.informed).sum()
        n_draws = np.clip(MAX_NEW_VALUES // max(new_dim, 1), MIN_DRAWS, MAX_DRAWS)
        n_draws = int(min(n_draws, MAX_VALUES // graphs.layout.dim))
        if fit is not None and event_model.informed:
            x = _posterior_draws(event_model, graphs, fit, n_draws, rng)
            # Sum out the integers that the fit summed out, except any that the margins read.
            in_margins = graphs.variables_in(self._margin_outputs.values())
            self._reduced_graphs = reduced_as_fitted(graphs, x, fit.attrs, in_margins).graphs
        else:
            x = self.draw_prior(n_draws, rng)
        self.draws = x[np.isfinite(x).all(1)]
        self.columns = graphs.layout.mask(self._reduced_graphs.names)

    def as_event(self) -> Event:
        """Return the event, in the form that the estimators take."""
        layout = self.graphs.layout
        return Event(
            functions=self,
            draws=self.draws[:, self.columns],
            discrete=layout.discrete[self.columns],
            standard=layout.mask(self.event_model.standard)[self.columns],
            normalised=not self.event_model.informed,
        )

    def as_start(self, x: Array, rng: Generator) -> xr.Dataset:
        """Return the flat vectors `x` in the form that `sample_aims` takes as `start`."""
        return draws_as_dataset(Postprocessor(self.graphs, ())(x, rng))

    @cached_property
    def target(self) -> ModelTarget:
        """The model as a target whose likelihood also returns the margins.

        A solver that the likelihood and the margins share therefore runs once for each point.
        """
        target = ModelTarget(
            self._reduced_graphs,
            with_cache(normalise_density),
            auxiliary_outputs=self._margin_outputs,
            gradient=False,
        )
        if target.random:
            raise _randomness_error("The margins or the likelihood")
        if not self.event_model.informed and target.prior.improper:
            raise _improper_prior_error(target.prior.improper)
        # An error message should show the user's own variables, and not only their normal scores.
        # To describe a point, it evaluates and prints each expression in the dict
        # `describe.natural`, so those expressions must not run a black box.
        replaced = self.graphs.expressions(self.event_model.replaced)
        cheap = {name: each for name, each in replaced.items() if not any(black_boxes([each]))}
        target.likelihood.describe.natural |= cheap
        return target.with_evaluator(self._dispatch(target.likelihood))

    @cached_property
    def _likelihood_only(self) -> Likelihood:
        """The likelihood without the margins, which may be costly when the likelihood is not."""
        return Likelihood(self._reduced_graphs, self.target.prior.terms, {})

    @cached_property
    def _margins_only(self) -> Likelihood:
        """A `Likelihood` that computes the margins and no term of the log density."""
        # The second argument names the terms to leave out, which here are all of them.
        likelihood = Likelihood(self.graphs, self.graphs.terms, self._margin_outputs)
        if likelihood.function.random:
            raise _randomness_error("The margins")
        return likelihood

    def logp_and_margins(self, x: Array) -> tuple[Array, Array]:
        """Return the log density (n,) and the margins (n, k), which are NaN outside the prior."""
        logp = self.target.log_prior(x)
        possible = logp > -np.inf
        if not possible.any():
            return logp, np.full((len(x), self._n_margins), np.nan)
        rows = self.target.log_likelihood_and_outputs(x[possible])
        logp[possible] += rows[:, 0]
        evaluated = rows[:, FIRST_MARGIN_COLUMN:]
        self._n_margins = max(self._n_margins, evaluated.shape[1])
        margins = np.full((len(x), self._n_margins), np.nan)
        margins[possible, : evaluated.shape[1]] = evaluated
        return logp, margins

    def logp(self, x: Array) -> Array:
        """Return the log density (n,)."""
        if self.costly_logp:
            return self.logp_and_margins(x)[0]
        logp = self.target.log_prior(x)
        possible = logp > -np.inf
        if possible.any():
            logp[possible] += self.target.with_evaluator(
                self._likelihood_only.run
            ).log_likelihood_and_outputs(x[possible])[:, 0]
        return logp

    def margins(self, x: Array) -> Array:
        """Return the margins (n, k) at points where the density is positive."""
        if self.costly_margins:
            return self.logp_and_margins(x)[1]
        full = np.zeros((len(x), len(self.columns)))
        full[:, self.columns] = x
        return self._margins_only.run("values", full, None)[:, FIRST_MARGIN_COLUMN:]

    def draw_prior(self, n: int, rng: Generator) -> Array:
        return self.target.draw_prior(n, rng)


def _randomness_error(subject: str) -> ValueError:
    return ValueError(
        f"{subject} are random given the model's free variables. Make each random quantity a "
        "named variable of the model."
    )


def _improper_prior_error(names: list[str]) -> ValueError:
    return ValueError(
        f"The event depends on {names}, whose prior is improper, so it has no probability. Give "
        "it a proper prior, or pass a fit in which the data determine it as `idata`."
    )


def _posterior_draws(
    event_model: EventModel, graphs: Graphs, fit: FittedPosterior, n_draws: int, rng: Generator
) -> Array:
    """Return flat vectors that join the fit's draws to draws of the new variables given them.

    If there are new variables, each of the fit's draws is repeated to give about `n_draws` vectors.
    """
    new_names = [name for name in graphs.names if name not in event_model.informed]
    if improper := [
        name for name in new_names if distributions.improper_component(graphs.model[name])
    ]:
        raise _improper_prior_error(improper)
    # `Graphs` leaves `held` variables out of its flat vector, so only informed columns are read.
    informed = fit.points(Graphs(graphs.model, False, {}, held=new_names))
    if new_names:
        informed = np.repeat(informed, max(n_draws // len(informed), 1), axis=0)
    x = np.zeros((len(informed), graphs.layout.dim))
    x[:, graphs.layout.mask(event_model.informed)] = informed
    if new_names:
        x[:, graphs.layout.mask(new_names)] = graphs.function(graphs.draws(new_names))(x, rng)
    # Each integer k is spread uniformly over k ± 0.5, because the estimators treat it as real.
    return graphs.layout.dequantise(x[np.isfinite(x).all(1)], rng)
