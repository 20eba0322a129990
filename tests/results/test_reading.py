"""The evidence, the tables and the plots that are read from a result."""

import arviz as az
import matplotlib.pyplot as plt
import numpy as np
import pymc as pm
import pytest
import xarray as xr
from scipy.stats import norm

import pymc_aims as pm_aims
from example_models import models
from pymc_aims.utils import compat
from tests import SEED
from tests.after_fit_helpers import assert_probability, seeded_probability, seeded_sensitivity
from tests.exact import SIGMAS, sample


def fake_result(estimates, errors, warnings=""):
    """Return a result that holds only each chain's log evidence and its error."""
    columns = {"log_marginal_likelihood": estimates, "log_marginal_likelihood_se": errors}
    padded = {
        k: (("chain", "level"), np.c_[np.full(len(v), np.nan), v]) for k, v in columns.items()
    }
    return compat.result_of({"sample_stats": xr.Dataset(padded, attrs={"warnings": warnings})})


def test_the_pooled_evidence(idata, case):
    estimate, se = pm_aims.log_evidence(idata)
    assert abs(estimate - case.log_z) < SIGMAS * se < 0.1


def test_the_pooled_error_grows_when_chains_disagree():
    assert pm_aims.log_evidence(fake_result([1.0] * 4, [0.2] * 4)) == pytest.approx((1.0, 0.1))
    assert pm_aims.log_evidence(fake_result([0.0, 2.0], [0.01] * 2)) == pytest.approx((1.0, 1.0))


def test_compare_with_prior_odds():
    results = {"a": fake_result([0.0], [0.3]), "b": fake_result([np.log(3)], [0.4], "a warning")}
    table = pm_aims.compare(results)
    assert list(table.index) == ["b", "a"]
    assert list(table["warning"]) == [True, False]
    np.testing.assert_allclose(
        table[["bayes_factor", "dse", "probability"]], [[1, 0, 0.75], [1 / 3, 0.5, 0.25]]
    )
    table = pm_aims.compare(results, {"a": 12, "b": 1})
    assert table["probability"].to_dict() == pytest.approx({"a": 0.8, "b": 0.2})
    with pytest.raises(ValueError, match="`prior_odds`"):
        pm_aims.compare(results, {"a": 1})


@pytest.mark.parametrize("chains", [1, 3])
def test_compare_reads_a_result_of_sample_smc(idata, case, chains):
    smc = pm.sample_smc(
        500, model=case.model, chains=chains, cores=1, random_seed=SEED, progressbar=False
    )
    reported = np.hstack(
        [np.ravel(cell) for cell in smc["sample_stats"]["log_marginal_likelihood"].values.ravel()]
    )
    table = pm_aims.compare({"aims": idata, "smc": smc})
    assert table.loc["smc", "log_evidence"] == pytest.approx(np.nanmean(reported.astype(float)))
    assert np.isnan(table.loc["smc", "se"]) == (chains == 1)


def test_a_result_without_evidence(fresh):
    with pytest.raises(ValueError, match=r"'nuts': .* no `sample_stats`"):
        pm_aims.compare(
            {"nuts": compat.result_of({"posterior": compat.groups_of(fresh)["posterior"]})}
        )


def test_the_table_of_levels(idata):
    table = pm_aims.level_summary(idata)
    assert table["n_evaluations"].sum() == idata["sample_stats"]["n_evaluations"].sum()
    assert list(table["beta"].groupby("chain").last()) == [1, 1]


def test_plot_levels_follows_the_style(idata):
    with plt.rc_context({"axes.prop_cycle": plt.cycler(color=["teal", "gold"])}):
        top, bottom = pm_aims.plot_levels(idata)
    np.testing.assert_array_equal(top.lines[1].get_ydata(), idata["sample_stats"]["beta"][1, 1:])
    assert [line.get_color() for line in bottom.lines] == ["teal", "teal", "gold", "gold"]


@pytest.mark.parametrize(
    ("names", "labels"),
    [
        ("total", ("level", "total")),
        ("beta", ("beta[level]", "beta[slope]")),
        (["beta[slope]", "total"], ("beta[slope]", "total")),
    ],
)
def test_plot_annealing(idata, names, labels):
    ax = pm_aims.plot_annealing(idata, names)
    assert (ax.get_xlabel(), ax.get_ylabel()) == labels
    values, levels = ax.collections[0].get_offsets()[:, 1], ax.collections[0].get_array()
    assert values[levels == 0].std() > 4 * values[levels == levels.max()].std()


def test_plot_annealing_says_what_it_needs(idata):
    with pytest.raises(ValueError, match="keep_levels=True"):
        pm_aims.plot_annealing(sample(models.line().model, 50), "total")
    with pytest.raises(ValueError, match="one or two scalars"):
        pm_aims.plot_annealing(idata, ["beta", "total"])
    with pytest.raises(ValueError, match=r"no 'beta\[7\]'.*beta\[slope\]"):
        pm_aims.plot_annealing(idata, "beta[7]")


def test_plot_compare():
    ax = plt.subplots()[1]
    assert (
        pm_aims.plot_compare({"a": fake_result([0.0], [0.3]), "b": fake_result([2.0], [0.4])}, ax)
        is ax
    )
    np.testing.assert_allclose(
        ax.collections[0].get_segments(), [[[1.2, 0], [2.8, 0]], [[-0.6, 1], [0.6, 1]]]
    )


def test_a_result_saved_by_the_first_release_still_opens(case, request):
    """Never regenerate this file."""
    saved = az.from_netcdf(request.path.parent / "saved" / "v1.nc")
    estimate, se = pm_aims.log_evidence(saved)
    assert abs(estimate - case.log_z) < SIGMAS * se
    assert pm_aims.level_summary(saved)["beta"].max() == 1
    assert pm_aims.plot_annealing(saved, "beta").has_data()


def test_a_result_saved_by_the_first_release_works_in_later_analyses(case, request):
    saved = az.from_netcdf(request.path.parent / "saved" / "v1.nc")
    mean, sd = (each[0] for each in case.moments["beta"])
    found = seeded_probability(case.model["beta"][0] - mean - 4 * sd, saved, model=case.model)
    assert_probability(found, norm.sf(4))
    (row,) = seeded_sensitivity(saved, {"same": case.model}, case.model).itertuples()
    assert row.log_evidence == pytest.approx(pm_aims.log_evidence(saved).estimate)
    assert not row.warning


def test_models_of_other_data_are_not_ranked():
    def observing(**data):
        arrays = {name: ((f"{name}_dim",), values) for name, values in data.items()}
        groups = compat.groups_of(fake_result([1.0], [0.1])) | {"observed_data": xr.Dataset(arrays)}
        return compat.result_of(groups)

    same = {"whole": observing(y=[1.0, 2.0, 3.0]), "split": observing(a=[3, 1], b=[2.0])}
    assert not pm_aims.compare(same | {"potential": fake_result([0.0], [0.1])})["warning"].any()
    for other in ([1.0, 2.0], [1.0, 2.0, 3.5]):
        results = same | {"other": observing(y=other)}
        with pytest.raises(ValueError, match="'whole' and 'other' have different observed data"):
            pm_aims.compare(results)
        assert not pm_aims.compare(results, check_data=False)["warning"].any()
    times = 1.7e9 + np.array([0.1, 0.2])
    with pytest.raises(ValueError, match="different observed data"):
        pm_aims.compare({"early": observing(y=times), "late": observing(y=times + 60)})
    y = np.array([0.1, 0.7])
    forms = {"double": y, "single": y.astype("float32"), "converted": (y + 0.2) - 0.2}
    assert len(pm_aims.compare({name: observing(y=each) for name, each in forms.items()})) == 3


def test_smc_chains_that_arviz_stores_as_draws_are_pooled():
    lists = np.fromiter([[np.nan, 1.0], [np.nan, np.nan, 2.0], [3.0]], object)[None]
    stats = xr.Dataset({"log_marginal_likelihood": (("chain", "draw"), lists)})
    found = pm_aims.log_evidence(compat.result_of({"sample_stats": stats}))
    assert found == pytest.approx((2.0, 3**-0.5))


def test_an_error_that_the_chains_share_does_not_average_out():
    dims = ("chain", "level")
    values = {"log_marginal_likelihood": (dims, [[-1.0], [1.0]])}
    values["log_marginal_likelihood_se"] = (dims, [[0.5], [0.5]])
    result = compat.result_of({"sample_stats": xr.Dataset(values, attrs={"shared_se": 0.5})})
    assert pm_aims.log_evidence(result).se == pytest.approx(np.hypot(1.0, 0.5))
