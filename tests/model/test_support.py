"""Distributions are classified by the classes of their Ops."""

import numpy as np
import pymc as pm
import pytest

from pymc_aims.model import distributions

PATH_GRAPH = np.array([[0, 1, 0], [1, 0, 1], [0, 1, 0]])
TWO_ISLANDS = np.kron(np.eye(2, dtype=int), 1 - np.eye(2, dtype=int))


def normal(size):
    return pm.Normal.dist(size=size)


def unnormalised_logp(x):
    return -(x**2) / 2


@pytest.mark.parametrize(
    ("build", "improper", "unverified"),
    [
        (lambda: pm.Normal("x"), None, False),
        (lambda: pm.Flat("x"), "Flat", False),
        (lambda: pm.HalfFlat("x"), "HalfFlat", False),
        (lambda: pm.ICAR("x", W=PATH_GRAPH), None, True),
        (lambda: pm.ICAR("x", W=TWO_ISLANDS), "ICAR on a graph with islands", True),
        (lambda: pm.CAR("x", np.zeros(3), PATH_GRAPH, 0.5, 1.0), None, True),
        (lambda: pm.LKJCorr("x", n=3, eta=2), None, True),
        (lambda: pm.LKJCholeskyCov("x", n=3, eta=2, sd_dist=pm.HalfNormal.dist()), None, True),
        (lambda: pm.CustomDist("x", dist=normal), None, False),
        (lambda: pm.CustomDist("x", logp=unnormalised_logp), None, True),
        (
            lambda: pm.CustomDist("x", dist=normal, logp=unnormalised_logp, class_name="Mine"),
            None,
            True,
        ),
    ],
    ids=[
        "normal",
        "flat",
        "half flat",
        "connected ICAR",
        "ICAR with islands",
        "CAR",
        "LKJ correlation",
        "LKJ covariance",
        "derived density",
        "written density",
        "written density with a class name",
    ],
)
def test_improper_and_unverified_priors_are_recognised(build, improper, unverified):
    with pm.Model() as model:
        build()
    assert distributions.improper_component(model["x"]) == improper
    assert distributions.density_may_be_unnormalised(model["x"]) == unverified
