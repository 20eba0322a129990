"""Every rule agrees with its Op's own `perform`, for every property and dtype that it declares."""

from collections import defaultdict

import numpy as np
import pytensor
import pytensor.scalar as ps
import pytensor.tensor as pt
import pytest
from hypothesis import HealthCheck, Phase, example, given, settings
from hypothesis import strategies as st
from pytensor.compile.builders import OpFromGraph
from pytensor.graph.op import HasInnerGraph
from pytensor.graph.traversal import graph_inputs
from pytensor.tensor.basic import AllocEmpty
from pytensor.tensor.elemwise import Elemwise
from pytensor.tensor.extra_ops import CumOp
from pytensor.tensor.random.op import RandomVariable

from pymc_aims.graph import values as batch
from pymc_aims.graph.recording import record
from pymc_aims.graph.rules import batched_function
from pymc_aims.graph.rules.context import NodeContext
from pymc_aims.graph.rules.registry import ANY, RULES, rule_for
from tests.graph.nodes import Inputs, generator_for

# Older versions of NumPy only warn about an index that is out of bounds when the result is empty.
pytestmark = pytest.mark.filterwarnings("ignore", "error:Out of bound index")

# The arguments of `Inputs`: axis lengths, special values, which inputs vary, and a seed.
INPUT_SETTINGS = st.tuples(
    st.lists(st.integers(0, 4), min_size=3, max_size=3),
    st.booleans(),
    st.lists(st.booleans(), min_size=1, max_size=5),
    st.integers(0, 2**32 - 1),
)
# An Op raises one of these errors when it rejects its inputs.
INPUT_ERRORS = (ArithmeticError, AssertionError, DeprecationWarning, IndexError, ValueError)


def run_perform(node, arguments):
    """Return the outputs at one point, or the error with which the Op refuses it."""
    storage = [[None] for _ in node.outputs]
    try:
        if isinstance(node.op, HasInnerGraph):
            if not hasattr(node.tag, "function"):
                fresh = node.clone_with_new_inputs([each.type() for each in node.inputs])
                node.tag.function = pytensor.function(
                    fresh.inputs, fresh.outputs, accept_inplace=True
                )
            return node.tag.function(*arguments)
        node.op.prepare_node(node, None, None, "py")
        node.op.perform(node, arguments, storage)
    except INPUT_ERRORS as error:
        return error
    return [np.asarray(cell[0]) for cell in storage]


def run_rule(function, values, count):
    """Return each point's outputs, or the error that the batch raises."""
    try:
        outputs = function(*values)
    except batch.RaggedError as error:
        return [[each[..., 0] for each in point] for point in error.points]
    except INPUT_ERRORS as error:
        return error
    outputs = outputs if isinstance(outputs, list | tuple) else [outputs]
    return [[batch.broadcast_points(each, count)[..., k] for each in outputs] for k in range(count)]


def assert_close(actual, expected, rtol, atol):
    """Compare like `assert_allclose`, but allow rounding in a complex infinity's finite part."""
    infinite = np.isinf(expected) & ~np.isnan(expected)
    np.testing.assert_allclose(actual[~infinite], expected[~infinite], rtol, atol)
    for part in (np.real, np.imag):
        np.testing.assert_allclose(part(actual[infinite]), part(expected[infinite]), rtol, atol)


def assert_same_result(node, actual, expected):
    """Assert that a rule and `perform` give the same outputs at one point, or that both raise."""
    linear_algebra = "linalg" in type(node.op).__module__
    if isinstance(expected, np.linalg.LinAlgError) and not isinstance(actual, Exception):
        assert np.isnan(actual[0]).all()
        return
    if isinstance(actual, Exception) or isinstance(expected, Exception):
        assert isinstance(actual, Exception), expected
        assert isinstance(expected, Exception), actual
        return
    single_precision = any(
        getattr(v, "dtype", "") == "float32" for v in (*node.inputs, *node.outputs)
    )
    for got, wanted, variable in zip(actual, expected, node.outputs, strict=True):
        assert got.dtype == (wanted.dtype if isinstance(node.op, CumOp) else variable.dtype)
        if linear_algebra and not np.isfinite(wanted).all():
            assert not np.isfinite(got).all()
            assert np.isnan(got).all() or not np.isnan(wanted).all()
            continue
        assert got.shape == wanted.shape
        if isinstance(node.op, AllocEmpty):
            continue
        if got.dtype.kind in "biu":
            np.testing.assert_array_equal(got, wanted)
        else:
            tolerance = 1e-4 if single_precision or wanted.dtype == "float32" else 1e-10
            scale = np.abs(wanted).max(initial=0) if linear_algebra else 1
            assert_close(got, wanted, tolerance, tolerance * scale)


def assert_rule_matches_perform(op, node, inputs):
    """Compare the rule with `perform` at each point, and check that a batch gives the same bits."""
    leaves = [each for each in graph_inputs(node.inputs) if each in inputs.values]
    varying = [each for each in leaves if len(inputs.values[each]) > 1]
    values = record(leaves, node.inputs, varying)(
        *(batch.points_last(inputs.values[v]) for v in leaves)
    )
    context = NodeContext(node, tuple(each.shape[-1] > 1 for each in values), record, None)
    function, count = rule_for(op, node).build(context), batch.n_points(values)
    assert function is not None
    together, alone = run_rule(function, values, count), []
    for k in range(count):
        point = batch.select_points(values, slice(k, k + 1))
        actual = run_rule(function, point, 1)
        alone.append(actual if isinstance(actual, Exception) else actual[0])
        arguments = [
            value[..., 0].copy() if type(variable.type) is pt.TensorType else value[0]
            for value, variable in zip(point, node.inputs, strict=True)
        ]
        assert_same_result(node, alone[-1], run_perform(node, arguments))
    assert isinstance(together, Exception) == any(isinstance(each, Exception) for each in alone)
    if not isinstance(together, Exception):
        np.testing.assert_equal(together, alone)


def assert_declared_values_were_tested(rule, nodes):
    """Assert that the `nodes` include every dtype and property value that the rule declares."""
    seen = defaultdict(list)
    for op, node in nodes:
        seen["dtypes"] += [getattr(v, "dtype", None) for v in (*node.inputs, *node.outputs)]
        for name in getattr(rule.op_class, "__props__", ()):
            seen[name, "property"].append(getattr(op, name))
    assert set(rule.dtypes) <= set(seen["dtypes"])
    for name in getattr(rule.op_class, "__props__", ()):
        values = seen[name, "property"]
        if rule.properties[name] is ANY:
            assert any(each != values[0] for each in values), name
        else:
            assert all(each in values for each in rule.properties[name]), name


def name_of(op_class):
    prefix = "sparse." if "sparse" in op_class.__module__ else ""
    return prefix + op_class.__name__


@pytest.mark.parametrize("op_class", [c for c in RULES if c is not RandomVariable], ids=name_of)
def test_a_rule_agrees_with_perform(op_class):
    rule, generator, nodes = RULES[op_class], generator_for(op_class), []
    examples = 1 if issubclass(op_class, HasInnerGraph | ps.ScalarOp) else 6

    @settings(
        max_examples=examples * settings().max_examples // 40,
        phases=[Phase.explicit, Phase.generate],
        suppress_health_check=list(HealthCheck),
    )
    @given(INPUT_SETTINGS)
    @example(([3, 4, 2], True, [True, True, False], 0))
    @example(([2, 3, 3], False, [False, True, True, True, False], 1))
    @example(([2, 0, 3], False, [True], 2))
    def check(drawn):
        inputs = Inputs(*drawn)
        for dtype in rule.dtypes:
            for node in (each.owner for each in generator(op_class, inputs, dtype)):
                op = node.op.scalar_op if issubclass(op_class, ps.ScalarOp) else node.op
                if rule_for(op, node) is rule:
                    try:
                        assert_rule_matches_perform(op, node, inputs)
                    except Exception as error:
                        error.add_note(f"{node.op} of {[each.type for each in node.inputs]}")
                        raise
                    nodes.append((op, node))

    with np.errstate(all="ignore"), pytensor.config.change_flags(cxx="", mode="FAST_COMPILE"):
        check()
    assert_declared_values_were_tested(rule, nodes)


RANDOM_DRAWS = {
    "bool": lambda p, size: pt.random.bernoulli(p[..., 0] / 9, size=size, dtype="bool"),
    "float32": lambda p, size: pt.random.normal(p[..., 0], p[..., 1], size=size, dtype="float32"),
    "float64": lambda p, size: pt.random.dirichlet(p, size=size),
    "int8": lambda p, size: pt.random.categorical(
        p / p.sum(-1)[..., None], size=size, dtype="int8"
    ),
    "int16": lambda p, size: pt.random.poisson(p[..., 0], size=size, dtype="int16"),
    "int32": lambda p, size: pt.random.nbinom(3, p[..., 0] / 9, size=size, dtype="int32"),
    "int64": lambda p, size: pt.random.multinomial(9, p / p.sum(-1)[..., None], size=size),
    "uint8": lambda p, size: pt.random.binomial(np.uint8(9), p[..., 0] / 9, size=size),
    "uint16": lambda p, size: pt.random.gamma(np.uint16(2), scale=p[..., 0], size=size),
    "uint32": lambda p, size: pt.random.t(np.uint32(5), p[..., 0], 1.0, size=size),
    "uint64": lambda p, size: pt.random.laplace(p[..., 0], np.uint64(2), size=size),
    "matrix": lambda p, size: pt.random.multivariate_normal(p, np.eye(2) + 1, size=size),
}


def test_random_draws_have_the_distribution_that_perform_gives():
    """Compare the means of draws. `test_distributions.py` covers each of PyMC's distributions."""
    rule, nodes, repeats = RULES[RandomVariable], [], 150

    @settings(max_examples=4, phases=[Phase.generate])
    @given(
        st.sampled_from([(), (1,), (2,)]), st.sampled_from([None, (2,), (2, 2)]), st.integers(0, 99)
    )
    def check(shape, size, seed):
        rng = np.random.default_rng(seed)
        p = pt.tensor(shape=(*shape, 2), dtype="float64")
        points = rng.uniform(0.5, 2, (*shape, 2, 2)) * [1, 4]
        for draw in RANDOM_DRAWS.values():
            node = draw(p, size).owner
            nodes.append((node.op, node))
            shared = batch.object_array([batch.SharedGenerator(rng)] * (2 * repeats))
            inputs = record([p, node.inputs[0]], node.inputs, [p])(np.tile(points, repeats), shared)
            context = NodeContext(node, tuple(each.shape[-1] > 1 for each in inputs), record, None)
            actual = rule_for(node.op, node).build(context)(*inputs)[1]
            for k in (0, 1):
                arguments = [
                    v[0] if v.dtype == object else v[..., 0]
                    for v in batch.select_points(inputs[1:], [k])
                ]
                expected = np.stack(
                    [run_perform(node, [each, *arguments])[1] for each in rng.spawn(repeats)], -1
                )
                assert (actual[..., k::2].shape, actual.dtype) == (expected.shape, expected.dtype)
                error = np.sqrt((actual[..., k::2].var(-1) + expected.var(-1)) / repeats)
                assert (abs(actual[..., k::2].mean(-1) - expected.mean(-1)) <= 5 * error).all()

    check()
    assert_declared_values_were_tested(rule, nodes)


def evaluate_node(node, *values):
    context = NodeContext(node, (True,) * len(values), record, None)
    return batched_function(context)(*values)


def test_an_undeclared_property_turns_a_rule_off(monkeypatch):
    node = pt.cumsum(pt.vector()).owner
    assert rule_for(node.op, node) is not None
    monkeypatch.setattr(CumOp, "__props__", (*CumOp.__props__, "reverse"))
    monkeypatch.setattr(CumOp, "reverse", True, raising=False)
    assert rule_for(node.op, node) is None


def test_an_undeclared_value_or_dtype_runs_perform(pointwise_ops):
    node = pt.exp(pt.vector(dtype="complex64")).owner
    x = np.array([[1j, 2j]], "complex64")
    np.testing.assert_array_equal(evaluate_node(node, x), np.exp(x))
    assert pointwise_ops == {"Exp"}
    node = Elemwise(ps.exp, {0: 0})(pt.vector()).owner
    assert rule_for(node.op, node) is None


def test_a_subclass_with_its_own_perform_is_not_covered():
    class Negated(OpFromGraph):
        def perform(self, node, inputs, outputs):
            outputs[0][0] = -inputs[0]

    x = pt.vector()
    node = Negated([x], [2 * x])(x).owner
    assert rule_for(node.op, node) is None
