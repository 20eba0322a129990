"""The optimisations that a call may use, and which of them to give up after a failed audit."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace

from pymc_aims.core.diagnostics import Diagnostic, Kind
from pymc_aims.discrete.summing import MAX_VALUES

# A call that has begun again this often samples a discrete variable, in place of widening its sum.
MAX_WIDENINGS = 2


@dataclass(frozen=True)
class Shortcuts:
    """What a call may use. Each audit that fails withdraws some, and the call begins again."""

    unsummed: Sequence[str] = ()
    ranges: Mapping[str, Sequence[int]] = field(default_factory=dict)  # that a sum must cover
    folding: bool = True
    compiling: bool = True
    withdrawals: int = 0
    rules: bool = True  # Without them, every Op runs its own `perform` at each point.


def without_culprit(
    shortcuts: Shortcuts, diagnostic: Diagnostic, summed: Sequence[str]
) -> Shortcuts | None:
    """Return the shortcuts for another try, or None if no shortcut can have caused the failure.

    `summed` names the variables that were summed out.
    """
    match diagnostic.kind:
        case Kind.BROKEN_SYMMETRY:
            return replace(shortcuts, folding=False)
        case Kind.TRUNCATED_SUM | Kind.DEPENDENT_SUM:
            return _with_sum_mended(shortcuts, diagnostic)
        case Kind.WRONG_RULE:
            return replace(shortcuts, compiling=False, rules=False)
        case Kind.WRONG_DENSITY if shortcuts.compiling:
            return replace(shortcuts, compiling=False)
        case Kind.WRONG_DENSITY if summed:
            return replace(shortcuts, unsummed=(*shortcuts.unsummed, *summed))
    return None


def _with_sum_mended(shortcuts: Shortcuts, diagnostic: Diagnostic) -> Shortcuts:
    """Widen the range of a sum if that may be enough, and otherwise sample its variable."""
    (name,) = diagnostic.names
    if diagnostic.kind is Kind.TRUNCATED_SUM and shortcuts.withdrawals < MAX_WIDENINGS:
        low, high = map(int, diagnostic.details[2:])
        if high - low < 2 * MAX_VALUES:
            return replace(shortcuts, ranges={**shortcuts.ranges, name: (low, high)})
    return replace(shortcuts, unsummed=(*shortcuts.unsummed, name))
