"""An analysis is skipped where it does not apply, but its programming errors are raised."""

from contextlib import suppress

import numpy as np
import pymc as pm
import pytensor
import pytest

from example_models import exotic
from pymc_aims.laplace import layers, selection
from pymc_aims.laplace.latent import UnsuitedError
from pymc_aims.model.graphs import Graphs
from pymc_aims.reduction import reduced_model
from pymc_aims.target import likelihood
from pymc_aims.target.model_target import ModelTarget
from pymc_aims.target.prior_mass import normalise_density
from pymc_aims.utils.optional import optional_analysis


def analysed(model):
    """Run every analysis that a call of `sample_aims` may run, and return the target."""
    reduced = reduced_model.ReducedModel.of(Graphs(model, False, {}), reduced_model.Shortcuts())
    target = ModelTarget(reduced.graphs, normalise_density)
    target.has_gradient()
    for layer in target.hints.layers:
        layer.at_support_points(target.prior.typical_draws)
    for columns in target.hints.latents.choices if target.hints.latents else ():
        with suppress(UnsuitedError):
            target.hints.latents.structure(columns)
    return target


def raising(error):
    """Return a function that raises `error` whenever it is called."""

    def function(*arguments):
        raise error

    return function


@pytest.mark.parametrize("error", [UnsuitedError, NotImplementedError, ZeroDivisionError])
def test_an_expected_error_gives_the_fallback(error):
    assert optional_analysis(tuple, ZeroDivisionError)(raising(error))() == ()


@pytest.mark.parametrize("error", [TypeError, ValueError, IndexError, AttributeError])
@pytest.mark.parametrize(
    ("module", "name", "build"),
    [
        (reduced_model, "sum_out", exotic.of_integers),
        (reduced_model, "leave_out", exotic.of_integers),
        (selection, "find_structure", exotic.of_a_hierarchy),
        (selection, "find_predictor_uses", exotic.of_a_hierarchy),
        (layers, "support_point", exotic.of_a_hierarchy),
        (likelihood, "BatchedFunction", exotic.of_a_hierarchy),
    ],
)
def test_a_programming_error_is_raised(module, name, build, error, monkeypatch):
    monkeypatch.setattr(module, name, raising(error("planted")))
    with pytest.raises(error, match="planted"):
        analysed(build(pm.math.sum))


@pytest.mark.parametrize("build", [exotic.of_a_hierarchy, exotic.of_integers])
@pytest.mark.parametrize("name", exotic.FUNCTIONS)
def test_an_unusual_model_is_analysed(name, build, rng):
    target = analysed(build(exotic.FUNCTIONS[name]))
    assert np.isfinite(target.log_likelihood(target.draw_prior(5, rng), None)).all()


def test_laplace_declines_a_guarded_index():
    """It evaluates a predictor outside the `ifelse`, where the index would be out of bounds."""
    with pm.Model() as model:
        effects, site = pm.Normal("effects", shape=exotic.SIZE), pm.Poisson("site", 1)
        offset = pm.Data("offsets", [0.1, 0.5, -0.2])[site]
        pm.Normal("y", pytensor.ifelse(site < 3, effects + offset, effects), observed=np.ones(16))
    candidates = ModelTarget(Graphs(model, False, {}), normalise_density).hints.latents
    with pytest.raises(UnsuitedError, match="guards an index"):
        candidates.structure(candidates.choices[0])
