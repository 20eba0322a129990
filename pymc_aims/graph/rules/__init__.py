"""Find the NumPy function that computes a node of a graph on a batch of points.

A *builder* is called once for each node, and returns a function from the batched values of the
node's inputs to those of its outputs. (A batched value has the points as its last axis; see
`graph/values.py`.) A *rule* is a builder that is registered for a class of Op. For example::

    @rule(Shape, dtypes=NUMBERS)
    def _shape(context):
        return lambda x: np.array(x.shape[:-1], "int64")[:, None]

A builder returns None for a node that it cannot handle, such as one whose shape differs between
points. A node without a rule is still evaluated, by the Op's own `perform`, one point at a time.

A rule's result at a point must not depend on the other points in the batch, even in the last bit.
Otherwise seeded draws would depend on how a batch is divided among workers. NumPy and BLAS choose
their algorithms by an array's shape and layout, so several rules fix the order of a sum, or copy an
array, where that would otherwise seem needless.

Read `registry.py` first, and then `shapes.py`, which has the simplest rules.

registry.py      The `rule` decorator, and the test of whether a rule covers a node.
context.py       What a builder is told about its node.
pointwise.py     The fallback, which runs an Op's own code at each point.
user_ops.py      Black boxes, which run a user's code.
shapes.py        Creating, reshaping and joining arrays.
elementwise.py   Elementwise functions.
reductions.py    Sums, extremes, softmaxes, cumulative sums and sorts.
indexing.py      Reading and writing parts of arrays.
products.py      Matrix products and convolutions.
linalg.py        Factorisations and linear systems.
random.py        Random variables.
inner_graphs.py  `OpFromGraph` and `Blockwise`.
scan.py          `Scan`.
"""

from pytensor.tensor.random.type import RandomType

from pymc_aims.graph.black_boxes import is_black_box
from pymc_aims.graph.rules import (
    elementwise,
    indexing,
    inner_graphs,
    linalg,
    products,
    random,
    reductions,
    scan,
    shapes,
)
from pymc_aims.graph.rules.context import NodeContext
from pymc_aims.graph.rules.pointwise import loop_over_points, point_function
from pymc_aims.graph.rules.registry import rule_for
from pymc_aims.graph.rules.user_ops import black_box_function
from pymc_aims.graph.values import Function

# Importing these modules registers their rules.
__all__ = [
    "elementwise",
    "indexing",
    "inner_graphs",
    "linalg",
    "products",
    "random",
    "reductions",
    "scan",
    "shapes",
]

# Passing this in place of a PyTensor mode turns off every rule, except for nodes that take a random
# generator. `audit/densities.py` uses it to check the rules against the Ops' own code.
WITHOUT_RULES = "without rules"


def batched_function(context: NodeContext) -> Function:
    """Return the function that computes a node on a batch."""
    rule = rule_for(context.op, context.node)
    is_random = any(isinstance(each.type, RandomType) for each in context.node.inputs)
    if context.mode == WITHOUT_RULES and not is_random:
        rule = None
        context = context._replace(mode="FAST_COMPILE")
    if is_black_box(context.op):
        return black_box_function(context, rule.build if rule else None)
    function = rule.build(context) if rule else None
    return function or loop_over_points(context, point_function(context))
