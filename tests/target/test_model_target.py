import tracemalloc

import cloudpickle
import numpy as np
import pymc as pm
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import array_shapes, arrays

from example_models import kinds, models, shapes
from pymc_aims.core.diagnostics import Diagnostic, Kind
from pymc_aims.core.path import CountedPath
from pymc_aims.model.graphs import Graphs
from pymc_aims.model.layout import Layout, Slot
from pymc_aims.target.model_target import ModelTarget
from pymc_aims.target.prior_mass import normalise_density


def target_of(model, own_scale=False):
    return ModelTarget(Graphs(model, own_scale, {}), normalise_density)


def test_the_densities_are_pymcs(rng):
    model = shapes.bounded_scale().model
    target = target_of(model)
    x = target.draw_prior(5, rng)
    function = model.compile_fn([model.varlogp, model.datalogp], mode="FAST_COMPILE")
    expected = [function({"sigma_interval__": value}) for value in x[:, 0]]
    np.testing.assert_allclose(np.c_[target.log_prior(x), target.log_likelihood(x, None)], expected)


def test_untransformed_variables_have_no_jacobian():
    target = target_of(shapes.bounded_scale().model, own_scale=True)
    expected = [-np.inf, -np.log(3.5), -np.log(3.5)]
    np.testing.assert_allclose(target.log_prior(np.array([[0.4], [1.0], [3.9]])), expected)


def test_a_python_op_gives_the_same_results(rng):
    graph, python = target_of(models.line().model), target_of(models.black_box().model)
    x = graph.draw_prior(50, rng)
    np.testing.assert_allclose(python.log_likelihood(x, None), graph.log_likelihood(x, None))
    assert graph.has_gradient()
    assert not python.has_gradient()


def test_gradients_match_differences(rng):
    target = cloudpickle.loads(cloudpickle.dumps(target_of(models.line().model)))
    x, step = rng.normal(size=(4, 2)), np.array([1e-6, 0])
    _, of_prior, of_likelihood = target.gradients(x)
    change = target.log_likelihood(x + step, None) - target.log_likelihood(x - step, None)
    np.testing.assert_allclose(of_prior, -x / 4)
    np.testing.assert_allclose(of_likelihood[:, 0], change / 2e-6, rtol=1e-6)


def test_the_likelihood_is_not_called_where_the_prior_is_zero(rng):
    counter = models.Counter()
    path = CountedPath(target_of(models.black_box(counter).model))
    path.evaluate(np.array([[0.0, 1.0], [np.inf, 0.0], [1e200, 0.0], [np.nan, 0.0]]), rng)
    assert counter.calls == path.evaluations == 1


def test_an_integer_off_its_support_is_never_used_as_an_index():
    target = target_of(kinds.integer_that_indexes_a_prior().model)
    assert (target.log_prior(np.array([[1e15, 0.0], [-4.0, 0.0], [3.0, 0.0]])) == -np.inf).all()


def test_memory_does_not_grow_with_batch_times_data(rng):
    rows = 20_000
    with pm.Model() as model:
        pm.StudentT("y", 4, pm.Normal("mu"), observed=rng.normal(size=rows))
    target, x = target_of(model), rng.normal(size=(1000, 1))
    tracemalloc.start()
    target.log_likelihood(x, None)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 20 * 8 * rows


@given(
    st.data(),
    st.lists(st.sampled_from(["float64", "float32", "int64", "int8"]), min_size=1, max_size=4),
)
def test_flat_and_named_values_round_trip(data, dtypes):
    slots, values = [], {}
    for k, dtype in enumerate(dtypes):
        shape = data.draw(array_shapes(min_dims=0, max_dims=3, max_side=3))
        slots.append(Slot(f"v{k}", f"v{k}__", shape, dtype, slots[-1].span.stop if slots else 0))
        elements = (
            st.integers(-100, 100) if "int" in dtype else st.floats(width=32, allow_nan=False)
        )
        values[f"v{k}__"] = data.draw(arrays(dtype, (3, *shape), elements=elements))
    layout = Layout(tuple(slots))
    flat = layout.dequantise(layout.flatten(values), np.random.default_rng(0))
    assert flat.shape == (3, layout.dim)
    for name, value in layout.unflatten(flat).items():
        np.testing.assert_array_equal(value, values[name], strict=True)


@pytest.mark.parametrize("build", [kinds.zero_sum, kinds.prior_draws_that_underflow])
def test_the_prior_is_proposed_only_if_its_draws_follow_it(build):
    assert target_of(build().model).exact_prior == (build is kinds.zero_sum)


def test_draws_next_to_overflow_give_a_diagnostic():
    with pm.Model() as model:
        pm.Normal("x", 0, 2 + pm.math.sin(pm.InverseGamma("variance", 0.001, 0.001)))
    prior = target_of(model).prior
    assert prior.diagnostics(np.array([[3.0, 0.0]])) == ()
    assert prior.diagnostics(np.array([[700.0, 0.0]])) == (
        Diagnostic(Kind.OVERFLOWING_POSTERIOR, names=("variance",)),
    )
