"""The optimisations that a call of the sampler may use, and which to drop if an audit fails."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace

from pymc_aims.core.diagnostics import Diagnostic, Kind
from pymc_aims.discrete.summing import MAX_VALUES

# If the range of a sum misses posterior mass, the call restarts with a wider range. After this many
# restarts, whatever their cause, the variable is sampled instead.
MAX_WIDENINGS = 2


@dataclass(frozen=True)
class Shortcuts:
    """The optimisations that a call may use. A failed audit withdraws some, and the call restarts.

    Checkpoints store these fields by name.
    """

    # The discrete variables that must be sampled, and not marginalised.
    unsummed: Sequence[str] = ()
    # The lowest and highest value that a variable's sum must cover, by name.
    ranges: Mapping[str, Sequence[int]] = field(default_factory=dict)
    # Whether a symmetric posterior may be restricted to a fundamental domain.
    folding: bool = True
    # Whether the target's densities may be compiled for speed. If not, they are evaluated Op by Op.
    compiling: bool = True
    # The number of times that the call has restarted after a failed audit.
    withdrawals: int = 0
    # Whether Ops may be evaluated on whole batches by the NumPy code in `graph.rules`. If not, each
    # Op runs its own `perform` at each point.
    rules: bool = True


def withdraw_failed_shortcut(
    shortcuts: Shortcuts, diagnostic: Diagnostic, summed: Sequence[str]
) -> Shortcuts | None:
    """Return the shortcuts for another try, or None if no shortcut can have caused the failure.

    `summed` names the variables that were summed out.
    """
    match diagnostic.kind:
        case Kind.BROKEN_SYMMETRY:
            return replace(shortcuts, folding=False)
        # A sum's range missed posterior mass, or the sum disagreed with the original model, as when
        # it wrongly treats the elements of its variable as independent.
        case Kind.TRUNCATED_SUM | Kind.DEPENDENT_SUM:
            return _widen_or_drop_sum(shortcuts, diagnostic)
        case Kind.WRONG_RULE:
            return replace(shortcuts, compiling=False, rules=False)
        # The cause of a wrong density is unknown, so withdraw compiling first, and then the sums.
        case Kind.WRONG_DENSITY if shortcuts.compiling:
            return replace(shortcuts, compiling=False)
        case Kind.WRONG_DENSITY if summed:
            return replace(shortcuts, unsummed=(*shortcuts.unsummed, *summed))
    return None


def _widen_or_drop_sum(shortcuts: Shortcuts, diagnostic: Diagnostic) -> Shortcuts:
    """Widen the range of a sum if that may be enough, and otherwise sample its variable."""
    (name,) = diagnostic.names
    if diagnostic.kind is Kind.TRUNCATED_SUM and shortcuts.withdrawals < MAX_WIDENINGS:
        # The details are the two ends of the current range, and then of the proposed range.
        low, high = map(int, diagnostic.details[2:])
        # This only rejects ranges that are far too wide. `sum_out` applies the exact limit later.
        if high - low < 2 * MAX_VALUES:
            return replace(shortcuts, ranges={**shortcuts.ranges, name: (low, high)})
    return replace(shortcuts, unsummed=(*shortcuts.unsummed, name))
