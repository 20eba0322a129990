"""What a failed check of a run records. The driver puts it into words."""

from enum import Enum
from typing import NamedTuple


class Kind(Enum):
    """The comments give a diagnostic's `value`, and then any `details`."""

    POOR_MIXING = "poor mixing"  # the draws' effective size; their number
    IMPRECISE_EVIDENCE = "imprecise evidence"  # its standard error
    UNVISITED_MASS = "unvisited mass"  # its share of the posterior
    HEAVY_TAIL = "heavy tail"  # Pareto's k; the share of the posterior in that tail
    NOT_STATIONARY = "not stationary"
    INCOMPLETE_SCAN = "incomplete scan"
    UNOPENED_FUNNEL = "unopened funnel"
    MULTIMODAL_LATENTS = "multimodal locals"
    UNMIXED_LEVELS = "unmixed levels"  # the least effective size; its β, and how many levels
    LOST_MASS = "lost mass"  # the bridged log evidence; the levels' estimate
    LATE_MASS = "late mass"  # the same
    LOST_MODE = "lost mode"  # the log evidence, whose threshold is that of an earlier attempt
    UNFINISHED_SEARCH = "unfinished search"  # modes that one climb alone found; all modes
    EVIDENCES_DIFFER = "evidences differ"  # the gap in standard errors; the least, the greatest
    MEANS_DIFFER = "means differ"  # the gap in standard deviations
    UNSHARED_REGION = "unshared region"  # the share of a chain's draws in it
    SURROGATE_MISFIT = "surrogate misfit"  # the error of its log likelihood
    SURROGATE_UNTESTED = "surrogate untested"  # the effective size of its test
    UNCERTAIN_EDGE = "uncertain edge"  # the share of the mass that may be on its wrong side
    UNCONFIRMED_MASS = "unconfirmed mass"  # the share that lies where the emulators only guess
    UNCONFIRMED_TAIL = "unconfirmed tail"  # the share of a variance that is due to such draws
    EXCLUDED_MASS = "excluded mass"  # the share that may lie where the emulators allow no draws
    EXCLUDED_TAIL = "excluded tail"  # the share by which that mass may raise a variance
    UNEXPLORED_MODE = "unexplored mode"
    SEARCH_OUT_OF_BUDGET = "search out of budget"  # the modes found
    UNKNOWN = "unknown"  # from a checkpoint that has only the `text`

    # The audit, and the checks of the model. They give the `names` of the variables concerned.
    BROKEN_SYMMETRY = "broken symmetry"
    DEPENDENT_SUM = "dependent sum"
    TRUNCATED_SUM = "truncated sum"  # The details are the ends of the range, and of a wider one.
    UNEVALUABLE_DENSITY = "unevaluable density"
    # For the next three kinds, the value is the stored log density, and the detail is PyMC's.
    WRONG_DENSITY = "wrong density"
    WRONG_RULE = "wrong rule"
    CHANGED_BLACK_BOX = "changed black box"
    WRONG_VALUES = "wrong values"
    INEXACT_INTEGERS = "inexact integers"
    IMPROPER_POSTERIOR = "improper posterior"
    UNSETTLED_IMPROPER = "unsettled under an improper prior"
    OVERFLOWING_POSTERIOR = "overflowing posterior"
    MISSCALED_ICAR = "misscaled ICAR"
    ROUNDED_LIKELIHOOD = "rounded likelihood"
    WRONG_EMULATED_OUTPUTS = "wrong emulated outputs"

    # What a call has left undone.
    NO_AGREEMENT = "no agreement"  # The value is the gap between the means; the detail, the draws.
    AGREEMENT_OUT_OF_BUDGET = "agreement out of budget"
    UNCHECKED = "unchecked"

    # The checks of `probability`. A `value` is described where there is one.
    EVENT_NOT_REACHED = "event not reached"
    IMPRECISE_PROBABILITY = "imprecise probability"  # The value is the relative standard error.
    UNFINISHED_EVENT_SEARCH = "unfinished event search"
    CONTRADICTED_PROBABILITY = "contradicted probability"  # The value is the rough estimate.
    MODE_MISSING_FROM_DRAWS = "mode missing from draws"
    TOO_FEW_DRAWS_IN_EVENT = "too few draws in event"


class Diagnostic(NamedTuple):
    """A `value` on the wrong side of its `threshold`, perhaps in some `columns` of the target."""

    kind: Kind
    value: float = 1.0
    threshold: float = 0.0
    details: tuple[float, ...] = ()
    columns: tuple[int, ...] = ()
    text: str = ""  # checkpoint formats 1 and 2 have this in place of the numbers
    names: tuple[str, ...] = ()  # the variables concerned, if the check knows them by name

    @property
    def hides_mass(self) -> bool:
        """Whether mass may be unseen. Neither more draws nor a standard error account for that."""
        return self.kind not in (Kind.POOR_MIXING, Kind.IMPRECISE_EVIDENCE)


Diagnostics = tuple[Diagnostic, ...]
