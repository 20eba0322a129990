"""For each kind of Op, the NumPy function that computes it on a batch.

A point's value may not depend on the batch that it is in, down to its last bit, or the draws
would depend on how a batch is shared among workers. That decides the order of every sum here.
"""

from pymc_aims.evaluation.black_boxes import is_black_box
from pymc_aims.evaluation.rules import (
    elementwise,
    indexing,
    linalg,
    loops,
    random,
    reductions,
    shapes,
)
from pymc_aims.evaluation.rules.opaque import by_point, of_black_box, performed
from pymc_aims.evaluation.rules.site import RULES, Site
from pymc_aims.evaluation.values import Function

__all__ = ["elementwise", "indexing", "linalg", "loops", "random", "reductions", "shapes"]


def function_of(site: Site) -> Function:
    """An Op with no rule is run point by point."""
    names = (kind.__name__ for kind in type(site.op).__mro__)
    found = next((RULES[name] for name in names if name in RULES), None)
    if is_black_box(site.op):
        return of_black_box(site, found)
    return (found and found(site)) or by_point(site, performed(site))
