import arviz as az
import matplotlib.pyplot as plt
import pytest

from example_models import models
from tests.exact import sample


@pytest.fixture(scope="package")
def case():
    return models.line()


@pytest.fixture(scope="package")
def fresh(case):
    return sample(case.model, 500, keep_levels=True, idata_kwargs={"log_likelihood": True})


@pytest.fixture(scope="package")
def idata(fresh, tmp_path_factory):
    """Everything is tried on a result that has been saved and loaded."""
    path = tmp_path_factory.mktemp("results") / "run.nc"
    fresh.to_netcdf(path)
    return az.from_netcdf(path)


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    plt.close("all")
