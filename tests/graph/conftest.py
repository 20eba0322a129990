import pytest

from pymc_aims.graph import prepared, rules
from pymc_aims.graph.rules import pointwise, random
from pymc_aims.graph.values import n_points
from pymc_aims.utils.caching import ResultCache


@pytest.fixture
def pointwise_ops(monkeypatch):
    """Return a set that collects the name of each Op that is run point by point on a batch."""
    seen = set()

    def loop_over_points(context, function):
        def loop(*inputs):
            if n_points(inputs) > 1:
                seen.add(str(context.op))
            return pointwise.loop_over_points(context, function)(*inputs)

        return loop

    for module in (rules, random):
        monkeypatch.setattr(module, "loop_over_points", loop_over_points)
    monkeypatch.setattr(prepared, "_cache", ResultCache(1))
    return seen
