"""Rules give the NumPy function that computes an Op on a batch of points.

A node that no rule covers (see `registry.py`) runs the Op's own `perform`, point by point.

A point's value may not depend on the batch that it is in, down to its last bit, or the draws
would depend on how a batch is shared among workers. That decides the order of every sum here.
"""

from pytensor.tensor.random.type import RandomType

from pymc_aims.graph.black_boxes import is_black_box
from pymc_aims.graph.rules import elementwise, indexing, linalg, loops, random, reductions, shapes
from pymc_aims.graph.rules.opaque import by_point, of_black_box, performed
from pymc_aims.graph.rules.registry import rule_for
from pymc_aims.graph.rules.site import Site
from pymc_aims.graph.values import Function

__all__ = ["elementwise", "indexing", "linalg", "loops", "random", "reductions", "shapes"]

# Given in place of a PyTensor mode, this turns off every rule but those of random draws.
WITHOUT_RULES = "without rules"


def function_of(site: Site) -> Function:
    """Return the function that computes a node on a batch."""
    found = rule_for(site.op, site.node)
    draws = any(isinstance(each.type, RandomType) for each in site.node.inputs)
    if site.mode == WITHOUT_RULES and not draws:
        found, site = None, site._replace(mode="FAST_COMPILE")
    if is_black_box(site.op):
        return of_black_box(site, found.build if found else None)
    function = found.build(site) if found else None
    return function or by_point(site, performed(site))
