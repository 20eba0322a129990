"""One small conjugate regression in two forms, which many tests share to save preparing graphs."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph.op import Op

from example_models.case import Case
from example_models.shapes import regression_answers

DESIGN = np.column_stack([np.ones(12), np.linspace(-1, 1, 12)])
DATA = np.random.default_rng(0).normal(DESIGN @ [1.0, -0.5], 0.5)


def line(y=DATA, prior_sd=2.0):
    """An easy conjugate regression that uses named dimensions, `pm.Data` and a Deterministic."""
    with pm.Model(coords={"term": ["level", "slope"], "row": range(12)}) as model:
        design = pm.Data("design", DESIGN, dims=("row", "term"))
        beta = pm.Normal("beta", 0, prior_sd, dims="term")
        pm.Deterministic("total", beta.sum())
        pm.Normal("y", design @ beta, 0.5, observed=pm.Data("seen", y, dims="row"), dims="row")
    log_z, mean, sd = regression_answers(DESIGN, y, 0.5, prior_sd * np.eye(2))
    return Case(model, log_z, {"beta": (mean, sd)})


class Forward(Op):
    """Computes the regression's mean, times `gain`, in Python. It first calls `hook(beta)`."""

    itypes, otypes = (pt.dvector,), (pt.dvector,)

    def __init__(self, hook, gain):
        self.hook, self.gain = hook, gain

    def perform(self, node, inputs, outputs):
        if self.hook is not None:
            self.hook(inputs[0])
        outputs[0][0] = self.gain * DESIGN @ inputs[0]


def black_box(hook=None, gain=1.0):
    """The conjugate regression of `line`, with its mean computed by a black box."""
    with pm.Model() as model:
        beta = pm.Normal("beta", 0, 2, shape=2)
        pm.Normal("y", Forward(hook, gain)(beta), 0.5, observed=DATA)
    log_z, mean, sd = regression_answers(gain * DESIGN, DATA, 0.5, 2 * np.eye(2))
    return Case(model, log_z, {"beta": (mean, sd)})


class Counter:
    """A hook that counts its calls in this process, and calls `action` on call number `at`."""

    def __init__(self, at=None, action=None):
        self.calls, self.at, self.action = 0, at, action

    def __call__(self, beta):
        self.calls += 1
        if self.calls == self.at:
            self.action()
