"""`compare` asks for the role of a Potential where the Bayes factor depends on it."""

from functools import cache

import arviz as az
import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest

import pymc_aims as pm_aims
from pymc_aims.results.reading import potential_roles
from tests.exact import SIGMAS, sample

Y = np.array([-1.0, 0.0, 1.0])


@cache
def fit(order=None, role=None, *, name="order", noise=0.1, centre=0.0, observed=True):
    """`order` is the number of means that are in order."""
    with pm.Model() as model:
        mu = pm.Normal("mu", centre, shape=3)
        if order:
            pm.Potential(name, pt.switch(pt.all(pt.diff(mu[:order]) > 0), 0, -np.inf))
        if observed:
            pm.Normal("y", mu, noise, observed=Y)
        else:
            pm.Potential("data", pm.logp(pm.Normal.dist(mu, noise), Y))
    return sample(model, 300, chains=1, potentials=role and {name: role})


def test_the_roles_survive_netcdf(tmp_path):
    fit(3, "prior").to_netcdf(tmp_path / "ordered.nc")
    loaded = az.from_netcdf(tmp_path / "ordered.nc")
    assert potential_roles(loaded) == {"order": "prior"}
    assert potential_roles(fit(3)) == potential_roles(fit()) == {}
    row = pm_aims.compare({"ordered": loaded, "free": fit()}).loc["free"]
    assert abs(row["log_bayes_factor"] + np.log(6)) < SIGMAS * row["dse"] < 0.5


@pytest.mark.parametrize(
    ("other", "difference"),
    [((), "not"), ((2,), "a different one"), ((3, "prior"), "a declared prior")],
)
def test_an_undeclared_potential_in_which_the_models_differ(other, difference):
    message = f"'order' is a Potential in the model 'a' but {difference} in 'b'.*potentials="
    with pytest.raises(ValueError, match=message):
        pm_aims.compare({"a": fit(3), "b": fit(*other)})


def test_a_shared_potential_needs_no_role():
    results = {"a": fit(3), "b": fit(3, name="sorted", noise=0.2), "c": fit(3, "likelihood")}
    assert not pm_aims.compare(results)["warning"].any()


def test_a_shared_potential_under_other_priors_is_flagged():
    with pytest.warns(pm_aims.AIMSWarning, match="'order' have other priors"):
        assert pm_aims.compare({"a": fit(3), "b": fit(3, centre=0.5)})["warning"].all()


def test_the_only_term_with_data_needs_no_role():
    results = {"free": fit(observed=False), "ordered": fit(3, "prior", observed=False)}
    assert pm_aims.compare(results | {"observed": fit()}).index[0] == "ordered"
    with pytest.raises(ValueError, match="'order' is a Potential"):
        pm_aims.compare(results | {"undeclared": fit(3, observed=False)})


def test_a_result_without_a_record_still_compares(request):
    saved = az.from_netcdf(request.path.parent / "saved" / "v1.nc")
    assert potential_roles(saved) == {}
    results = {"saved": saved, "declared": fit(3, "prior")}
    assert not pm_aims.compare(results, check_data=False)["warning"].any()
    with pytest.warns(pm_aims.AIMSWarning, match="'saved' does not record its Potentials"):
        assert len(pm_aims.compare({"saved": saved, "new": fit(3)}, check_data=False)) == 2
