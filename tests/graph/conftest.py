import pytest

from pymc_aims.graph import batched, rules
from pymc_aims.graph.rules import opaque, random
from pymc_aims.graph.values import count


@pytest.fixture
def looped(monkeypatch):
    """Fills with the Ops that are run point by point on a batch."""
    seen = set()

    def by_point(site, single):
        def loop(*inputs):
            seen.update([str(site.op)] * (count(inputs) > 1))
            return opaque.by_point(site, single)(*inputs)

        return loop

    for module in (rules, random):
        monkeypatch.setattr(module, "by_point", by_point)
    monkeypatch.setattr(batched, "_prepared", batched.Memory(1))
    return seen
