"""The names under which a checkpoint stores classes, their fields and enumeration values.

These names belong to the file format, and stay the same whatever the code comes to call things.

- To add a field, give it a default, which older files then get. Nothing changes here.
- To add a class, list it in `RECORDS` under a name that no format has used.
- To rename a class, change it in its entry and keep the key.
- To rename a field, add `renamed={"stored name": "new name"}` to its class's entry.
- To delete a field, add its stored name to `retired`. Its contents are then skipped, so a class
  that only this field held can go too: list it in the tests' `ONLY_IN_RETIRED_FIELDS`.
- An enumeration is stored by value. Its members may be renamed freely, and a value is renamed
  as a field is. A member that a release has stored must stay.

`tests/checkpoint/test_records.py` fails if a name that a release has stored is not accounted for.
"""

from collections.abc import Collection, Mapping
from dataclasses import dataclass, field
from typing import Any

from pymc_aims.checkpoint.progress import AuxiliaryOutputs, EmulatedFit, Probes, Progress
from pymc_aims.core.diagnostics import Diagnostic, Kind
from pymc_aims.core.domain import Domain, Pivot, Symmetry
from pymc_aims.core.particles import Labels, Particles, Points
from pymc_aims.core.schedule import Schedule
from pymc_aims.core.state import Chain, Draws, KernelState
from pymc_aims.emulation.coordinates import Inputs, Span
from pymc_aims.emulation.design import Design, EmulatorParameters, Table
from pymc_aims.emulation.links import Links
from pymc_aims.emulation.validation import Validation
from pymc_aims.kernels import Adaptive, Agreement, RandomWalk
from pymc_aims.laplace.initial_values import Guess
from pymc_aims.laplace.marginal import Starts
from pymc_aims.laplace.route import LaplaceState
from pymc_aims.modes.jumps import ModeJump
from pymc_aims.modes.modes import Modes
from pymc_aims.modes.rays import Jump
from pymc_aims.modes.rugged import Scans
from pymc_aims.proposals.mixture import Mixture
from pymc_aims.run.reductions import Shortcuts
from pymc_aims.samplers.random_walk import LastProposal
from pymc_aims.samplers.state import Adaptation, Hotter, SearchState, Tuning
from pymc_aims.samplers.warm_start import Restart


@dataclass(frozen=True)
class Stored:
    """A dataclass, named tuple or enumeration, and how its stored names differ from its own."""

    cls: Any
    renamed: Mapping[str, str] = field(default_factory=dict)  # Maps stored names to current ones.
    retired: Collection[str] = ()  # The stored names of deleted fields.

    def current_name(self, stored: str) -> str:
        return self.renamed.get(stored, stored)

    def stored_name(self, current: str) -> str:
        return next((old for old, new in self.renamed.items() if new == current), current)


# The classes of a chain's state. A file can name no others, so it cannot choose what code runs.
RECORDS = {
    "Adaptation": Stored(Adaptation),
    "ByProducts": Stored(AuxiliaryOutputs),
    "Chain": Stored(Chain, renamed={"population": "particles"}),
    "Collapsed": Stored(LaplaceState, renamed={"population": "particles"}),
    "Design": Stored(Design, renamed={"climbed": "optimised"}),
    "Diagnostic": Stored(Diagnostic),
    "Domain": Stored(Domain),
    "Draws": Stored(Draws, renamed={"symptoms": "diagnostics"}),
    "EmulatedFit": Stored(EmulatedFit),
    "Fit": Stored(EmulatorParameters),
    "Guess": Stored(Guess),
    "Hotter": Stored(Hotter, renamed={"population": "particles"}),
    "Inputs": Stored(Inputs),
    "Jump": Stored(Jump),
    "ModeJump": Stored(ModeJump),
    "KernelState": Stored(KernelState),
    "Kind": Stored(Kind),
    "Labels": Stored(Labels, renamed={"warped": "transformed"}),
    "LastProposal": Stored(LastProposal),
    "Links": Stored(Links),
    "Mixture": Stored(Mixture),
    "Modes": Stored(Modes, renamed={"slopes": "grads", "log_tilt": "log_ratio"}),
    "Pivot": Stored(Pivot),
    "Points": Stored(Points),
    "Population": Stored(Particles),
    "Probes": Stored(Probes),
    "Progress": Stored(
        Progress, renamed={"journal": "evaluation_cache", "by_products": "auxiliary_outputs"}
    ),
    "Restart": Stored(Restart),
    "Scans": Stored(Scans),
    "Search": Stored(SearchState, retired={"starts"}),
    "Span": Stored(Span),
    "Starts": Stored(Starts, renamed={"locals": "latents"}),
    "Symmetry": Stored(Symmetry),
    "Table": Stored(Table),
    "Tuning": Stored(Tuning),
    "Validation": Stored(Validation, renamed={"symptoms": "diagnostics"}),
}

# The classes whose fields the header holds as plain JSON.
SETTINGS = {
    "Adaptive": Stored(Adaptive),
    "Agreement": Stored(Agreement),
    "RandomWalk": Stored(RandomWalk),
    "Schedule": Stored(Schedule),
    "Shortcuts": Stored(Shortcuts),
}
