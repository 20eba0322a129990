"""A fingerprint leaves out a term whose black box has an unknown shape, and hides no bug."""

import json

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from pytensor.graph import Op

from pymc_aims.model import fingerprint as fingerprints
from pymc_aims.model.graphs import Graphs


class UnknownLength(Op):
    """A black box that does not declare the length of its output, and must never be run."""

    itypes, otypes = (pt.dscalar,), (pt.dvector,)

    def make_node(self, x):
        return super().make_node(pt.as_tensor(x))

    def perform(self, node, inputs, outputs):
        pytest.fail("The black box was run.")


def recorded_black_box_terms(use_output):
    """Return the names of the recorded terms of a model that calls the black box."""
    with pm.Model() as model:
        mean = use_output(UnknownLength()(pm.Normal("x")))
        pm.Potential("y", -((mean - np.ones(4)) ** 2).sum())
    record = fingerprints.fingerprint(Graphs(model, False, {}), np.array([[0.1], [0.2]]))
    return list(json.loads(record)["black_box_logp"])


def test_a_term_is_recorded_if_the_guessed_shape_fits():
    assert recorded_black_box_terms(lambda output: output) == ["y"]


@pytest.mark.parametrize(
    "use_output",
    [
        lambda output: np.ones((4, 7)) @ output,
        lambda output: output.reshape((4, 3)).sum(1),
        lambda output: pt.specify_shape(output, 7)[:4],
    ],
    ids=["product", "reshape", "specify_shape"],
)
def test_a_term_is_left_out_if_the_guessed_shape_does_not_fit(use_output):
    assert recorded_black_box_terms(use_output) == []


@pytest.mark.parametrize("error", [TypeError, ValueError, IndexError])
def test_a_programming_error_is_raised(error, monkeypatch):
    def fail(*arguments):
        raise error("planted")

    monkeypatch.setattr(fingerprints, "rebuild_graph", fail)
    with pytest.raises(error, match="planted"):
        recorded_black_box_terms(lambda output: output)
