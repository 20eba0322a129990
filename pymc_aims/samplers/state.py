"""What the adaptive kernel learns at one level, and carries to the next."""

from dataclasses import dataclass, field
from typing import NamedTuple

from pymc_aims.core.particles import Particles
from pymc_aims.core.state import Chain, KernelState
from pymc_aims.modes.jumps import ModeJump
from pymc_aims.modes.modes import Modes
from pymc_aims.modes.rays import Jump
from pymc_aims.modes.rugged import Scans
from pymc_aims.utils.arrays import Array


class Tuning(NamedTuple):
    efficiency: float = 0.8  # of the last candidates, as importance samples
    step: float = 0.5  # of the local moves
    local: bool = False  # whether local moves were needed
    folded: bool = False  # whether the last level was one copy of several


class Hotter(NamedTuple):
    """An earlier level. It has more points than the posterior in tails and minor modes."""

    beta: float
    particles: Particles


class SearchState(NamedTuple):
    """What the search for modes needs in order to go on at β = 1."""

    spread: Array  # (dim,) of the prior
    scans: Scans


@dataclass(frozen=True)
class Adaptation(KernelState):
    jumps: tuple[Jump, ...] = ()  # to modes far out, which climbs could not describe
    angles: tuple[int, ...] = ()  # columns whose two ends meet
    explored: bool = False  # whether symmetries and modes have been looked for
    search: SearchState | None = None  # None where there is no surface to climb
    modes: Modes = field(default_factory=lambda: Modes.none(0))
    tuning: Tuning = field(default_factory=Tuning)
    hotter: Hotter | None = None
    mode_jumps: tuple[ModeJump, ...] = ()  # between the modes of each block, at β = 1

    @property
    def rugged(self) -> bool:
        """Whether some coordinate has so many peaks that it was scanned."""
        return self.search is not None and len(self.search.scans.columns) > 0

    @classmethod
    def of(cls, chain: Chain) -> "Adaptation":
        return chain.kernel_state if isinstance(chain.kernel_state, cls) else cls()
