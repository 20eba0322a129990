"""Read format versions 1 and 2, which store individually named arrays instead of records.

The strings in this module are the names that those files use, and must never be changed.
"""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from pymc_aims.checkpoint.progress import (
    AuxiliaryOutputs,
    Probes,
    Progress,
)
from pymc_aims.checkpoint.records import split
from pymc_aims.core.diagnostics import Diagnostic, Kind
from pymc_aims.core.domain import Domain, Symmetry
from pymc_aims.core.particles import Labels, Particles, Points
from pymc_aims.core.state import Chain, Draws, KernelState, RouteState
from pymc_aims.laplace.choice import INITIAL_DENSITY_DF
from pymc_aims.laplace.marginal import NewtonStarts
from pymc_aims.laplace.route import LaplaceState
from pymc_aims.modes.modes import Modes
from pymc_aims.modes.rugged import RuggedSearchOutcome
from pymc_aims.proposals.mixture import Mixture
from pymc_aims.samplers.random_walk import LastProposal
from pymc_aims.samplers.state import Adaptation, HotterLevel, SearchState, Tuning
from pymc_aims.samplers.warm_start import WarmStartState
from pymc_aims.utils.arrays import Array

Arrays = Mapping[str, Array]

# The newest format version that this module reads.
LAST_VERSION = 2
# A package that has its own arrays in these formats adds a function here. The function gets the
# chains and all the file's arrays, and returns the chains with that package's records in them.
CONVERTERS: list[Callable[[list[Progress], Arrays], list[Progress]]] = []
# These formats store only the text of a diagnostic. The kinds that the code needs to distinguish
# are recognised by their opening words, and all others become `Kind.UNKNOWN`.
KINDS_BY_OPENING_WORDS = {
    "The last level did not mix": Kind.POOR_MIXING,
    "The log evidence has a standard error of": Kind.IMPRECISE_EVIDENCE,
    "Given the other variables, there are several modes in": Kind.MULTIMODAL_LATENTS,
}


def arrays_under(prefix: str, arrays: Arrays) -> dict[str, Array]:
    """Return the arrays whose names begin with `prefix`, under the rest of their names."""
    return {k.removeprefix(prefix): array for k, array in arrays.items() if k.startswith(prefix)}


def _take(arrays: Arrays, names: str) -> list[Array]:
    """Return the arrays with the given names, which are separated by spaces."""
    return [arrays[name] for name in names.split()]


def read_points(arrays: Arrays) -> Points:
    """Return the points that are stored as "x", "log_prior" and "log_like"."""
    return Points.of(*_take(arrays, "x log_prior log_like"))


def _read_particles(arrays: Arrays) -> Particles:
    """Return weighted points. The anchors of `RandomWalk` may lack the ESS ("size")."""
    if "size" not in arrays:
        return Particles.of(read_points(arrays), arrays["log_weights"])
    labels = Labels(*arrays["groups"].T)
    return Particles(read_points(arrays), arrays["log_weights"], float(arrays["size"]), labels)


def _read_symmetries(arrays: Arrays) -> tuple[Symmetry, ...]:
    count = sum(name.endswith(".parts") for name in arrays)
    parts = (arrays_under(f"{k}.", arrays) for k in range(count))
    return tuple(Symmetry(*_take(each, "parts flips pairs sums")) for each in parts)


def _read_search_state(arrays: Arrays) -> SearchState | None:
    """Return the state of the search for modes, or None if the file holds no search."""
    # The array "trail" serves only as a flag. It is absent if the kernel has not yet reached the
    # point of searching, and empty if the kernel skipped the search.
    if not len(arrays.get("trail", np.empty(0))):
        return None
    columns = arrays.get("scans.columns", np.empty(0, int))
    return SearchState(
        arrays["spread"], RuggedSearchOutcome(columns, bool(arrays.get("scans.complete", 1)))
    )


def _read_adaptation(arrays: Arrays) -> Adaptation:
    """Return the state of the adaptive kernel.

    The arrays under "patches." are ignored. They are a part of the proposal, which each level fits
    afresh.
    """
    symmetries = _read_symmetries(arrays_under("symmetry.", arrays))
    hotter = arrays_under("earlier.", arrays)  # An earlier level, whose β is smaller.
    modes = Modes.empty(0)
    if found := arrays_under("modes.", arrays):
        modes = Modes(*_take(found, "x axes slopes curvatures log_prior log_like hits"))
    efficiency, step, local = arrays.get("tuning", Tuning()[:3])
    return Adaptation(
        symmetries=symmetries,
        angles=tuple(map(int, arrays.get("angles", ()))),
        explored="trail" in arrays,
        search=_read_search_state(arrays),
        modes=modes.folded(Domain.fixed(symmetries)),
        tuning=Tuning(float(efficiency), float(step), bool(local), folded=bool(symmetries)),
        hotter=HotterLevel(float(hotter["beta"]), _read_particles(hotter)) if hotter else None,
    )


def _read_states(arrays: Arrays) -> tuple[KernelState, RouteState | None]:
    """Return the kernel's state and the route's state. The arrays' names show their types."""
    if arrays_under("surrogate.", arrays):
        return KernelState(), None  # The emulation package's converter reads these arrays.
    if anchors := arrays_under("anchors.", arrays):
        return LastProposal(anchors=_read_particles(anchors), scale=arrays["scale"]), None
    start = arrays_under("start.", arrays)
    states = _read_adaptation(arrays), WarmStartState(_read_particles(start)) if start else None
    # On the Laplace route, "locals" are the latent variables that are integrated out, and "globals"
    # are the hyperparameters.
    if laplace := arrays_under("locals.", arrays):
        particles = _read_particles(arrays_under("globals.", arrays))
        initial_density = Mixture(
            np.ones(1), laplace["means"], laplace["whitenings"], INITIAL_DENSITY_DF
        )
        return KernelState(), LaplaceState(
            NewtonStarts(np.sort(laplace["columns"])), initial_density, particles, *states
        )
    return states


def _read_diagnostic(text: str) -> Diagnostic:
    """Return the diagnostic for the stored text of a warning."""
    kinds = (kind for opening, kind in KINDS_BY_OPENING_WORDS.items() if text.startswith(opening))
    return Diagnostic(next(kinds, Kind.UNKNOWN), text=text)


def _read_chain(header: dict[str, Any], arrays: Arrays) -> Chain:
    """Return a chain, given its own part of the header and its own arrays."""
    particles = draws = None
    if "population_size" in header:
        particles = _read_particles({**arrays, "size": np.array(header["population_size"])})
    if "log_z" in header:
        diagnostics = tuple(map(_read_diagnostic, header["symptoms"]))
        draws = Draws(arrays["draws"], header["log_z"], header["log_z_se"], diagnostics)
    kept = arrays_under("kept/", arrays)
    kernel_state, route_state = _read_states(arrays_under("notes/", arrays))
    return Chain(
        seed=header["seed"],
        attempt=header["attempt"],
        earlier_evaluations=header["spent"],
        statistics=tuple(header["statistics"]),
        particles=particles,
        kernel_state=kernel_state,
        route_state=route_state,
        level_samples=tuple(kept[str(level)] for level in range(len(kept))),
        draws=draws,
    )


def _read_probes(arrays: Arrays) -> Probes:
    """Return a chain's probes.

    Version 1 has at most one probe, in the array "witness": [seed, log prior, log likelihood, *x].
    """
    if "witness" not in arrays:
        return Probes(*_take(arrays_under("probes/", arrays), "x seeds log_prior log_like"))
    rows = arrays["witness"][None] if len(arrays["witness"]) else np.empty((0, 3))
    return Probes(rows[:, 3:], rows[:, 0].astype(np.int64), rows[:, 1], rows[:, 2])


def _read_progress(number: int, header: dict[str, Any], arrays: Arrays) -> Progress:
    """Read one chain from its part of the header and all the file's arrays."""
    arrays = arrays_under(f"chain{number}/", arrays)
    batches = split(arrays["journal"], header["journal"])
    # Version 1 stores a batch as a vector, which becomes a single column.
    evaluation_cache = {key: rows.reshape(len(rows), -1) for key, rows in batches.items()}
    found = arrays_under("by_products/", arrays)
    auxiliary_outputs = (
        AuxiliaryOutputs(*_take(found, "x rows")) if found else AuxiliaryOutputs.none()
    )
    return Progress(
        number,
        _read_chain(header, arrays),
        evaluation_cache,
        _read_probes(arrays),
        auxiliary_outputs,
    )


def read_chains(headers: Sequence[dict[str, Any]], arrays: Arrays) -> list[Progress]:
    """Read all chains, and let each of the `CONVERTERS` add its own records to them."""
    progress = [_read_progress(k, header, arrays) for k, header in enumerate(headers)]
    for convert in CONVERTERS:
        progress = convert(progress, arrays)
    return progress
