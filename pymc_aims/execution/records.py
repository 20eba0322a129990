"""The states of kernels and routes as named arrays: the `notes/` of a checkpoint.

The names are a part of the format, and stay as they are whatever the records come to be called.
"""

from collections.abc import Mapping, Sequence
from dataclasses import fields

import numpy as np

from pymc_aims.annealing.adaptive.patches import Patches
from pymc_aims.annealing.adaptive.state import Adaptation, Hotter, Search, Tuning
from pymc_aims.annealing.collapsed.route import Collapse
from pymc_aims.annealing.collapsed.setup import BASE_DF, Setup
from pymc_aims.annealing.collapsed.ties import Ties
from pymc_aims.annealing.folding import Symmetry
from pymc_aims.annealing.population import Labels, Points, Population
from pymc_aims.annealing.random_walk import LastProposal
from pymc_aims.annealing.restart import Restart
from pymc_aims.annealing.search.modes import Modes
from pymc_aims.annealing.search.rays import Jump
from pymc_aims.annealing.search.rugged import Scans
from pymc_aims.annealing.state import KernelState, RouteState
from pymc_aims.annealing.surrogate.design import Design
from pymc_aims.annealing.surrogate.emulator import Validation
from pymc_aims.annealing.surrogate.region import Region
from pymc_aims.annealing.surrogate.route import Emulation
from pymc_aims.base.arrays import Array
from pymc_aims.reference.mixture import Mixture

Arrays = dict[str, Array]


def under(prefix: str, values: Mapping[str, object]) -> Arrays:
    return {prefix + name: np.asarray(value) for name, value in values.items()}


def within(prefix: str, arrays: Mapping[str, Array]) -> Arrays:
    return {k.removeprefix(prefix): array for k, array in arrays.items() if k.startswith(prefix)}


def of_population(population: Population) -> Arrays:
    own = {"log_weights": population.log_weights, "groups": np.column_stack(population.labels)}
    return vars(population.points) | own | {"size": np.array(population.size)}


def _points(arrays: Arrays) -> Points:
    return Points(arrays["x"], arrays["log_prior"], arrays["log_like"])


def to_population(arrays: Arrays) -> Population:
    if "size" not in arrays:  # RandomWalk's anchors may have only points and weights
        return Population.of(_points(arrays), arrays["log_weights"])
    labels = Labels(*arrays["groups"].T)
    return Population(_points(arrays), arrays["log_weights"], float(arrays["size"]), labels)


def _of_symmetries(symmetries: Sequence[Symmetry]) -> Arrays:
    return {f"{k}.{name}": v for k, each in enumerate(symmetries) for name, v in vars(each).items()}


def _to_symmetries(arrays: Arrays) -> tuple[Symmetry, ...]:
    count = len(arrays) // len(fields(Symmetry))
    return tuple(Symmetry(**within(f"{k}.", arrays)) for k in range(count))


def _of_adaptation(state: Adaptation) -> Arrays:
    arrays = {"tuning": np.array(state.tuning, float), "angles": np.array(state.angles, int)}
    arrays |= under("symmetry.", _of_symmetries(state.symmetries))
    arrays |= under("swaps.", _of_symmetries(state.swaps))
    arrays["jumps"] = np.array([[each.column, *each.centres, *each.widths] for each in state.jumps])
    arrays |= under("modes.", state.modes.arrays if state.modes else {})
    arrays |= under("patches.", vars(state.patches) if state.patches else {})
    if state.explored:
        arrays["trail"] = np.empty(0)
    if state.search:
        arrays |= {"spread": state.search.spread, "trail": state.search.starts}
        arrays |= under("scans.", state.search.scans._asdict())
    if state.hotter:
        own = of_population(state.hotter.population)
        arrays |= under("earlier.", {**own, "beta": state.hotter.beta})
    return arrays


def _to_adaptation(arrays: Arrays) -> Adaptation:
    modes, patches, hotter = (within(each, arrays) for each in ("modes.", "patches.", "earlier."))
    efficiency, step, local = arrays.get("tuning", Tuning())
    columns = arrays.get("scans.columns", np.empty(0, int))
    scans, starts = Scans(columns, bool(arrays.get("scans.complete", True))), arrays.get("trail")
    return Adaptation(
        symmetries=_to_symmetries(within("symmetry.", arrays)),
        swaps=_to_symmetries(within("swaps.", arrays)),
        jumps=tuple(Jump(int(row[0]), row[1:3], row[3:]) for row in arrays.get("jumps", ())),
        angles=tuple(map(int, arrays.get("angles", ()))),
        explored=starts is not None,
        search=Search(arrays["spread"], starts, scans)
        if starts is not None and len(starts)
        else None,
        modes=Modes(*(modes[name] for name in Modes.none(0).arrays)) if modes else None,
        patches=Patches(**patches) if patches else None,
        tuning=Tuning(float(efficiency), float(step), bool(local)),
        hotter=Hotter(float(hotter["beta"]), to_population(hotter)) if hotter else None,
    )


def _of_setup(setup: Setup) -> Arrays:
    ties = {field.name: getattr(setup.ties, field.name) for field in fields(Ties)}
    guess = {"widths": setup.widths, "guess": setup.guess, "box": setup.box}
    base = {"means": setup.base.means, "whitenings": setup.base.whitenings}
    return ties | guess | base | {"normal": np.array(setup.normal)}


def _to_setup(arrays: Arrays) -> Setup:
    ties = Ties(*(arrays[field.name] for field in fields(Ties)))
    base = Mixture(np.ones(1), arrays["means"], arrays["whitenings"], BASE_DF)
    return Setup(
        ties, arrays["widths"], arrays["guess"], arrays["box"], base, bool(arrays["normal"])
    )


def _of_emulation(state: Emulation) -> Arrays:
    design = state.design
    arrays = vars(design.points) | {"owners": design.owners, "marks": design.marks}
    for name in (field.name for field in fields(Region)):
        arrays[f"regions.{name}"] = np.array([getattr(each, name) for each in design.regions])
    if state.validation is not None:
        arrays["verdict"] = np.array(state.validation)
    return arrays | {"budget": np.array(state.budget)}


def _to_emulation(arrays: Arrays) -> Emulation:
    columns = (arrays[f"regions.{field.name}"] for field in fields(Region))
    regions = tuple(Region(*row) for row in zip(*columns, strict=True))
    design = Design(_points(arrays), arrays["owners"], arrays["marks"], regions)
    validation = Validation(*arrays["verdict"]) if "verdict" in arrays else None
    return Emulation(design, int(arrays["budget"]), validation)


def of_states(kernel: KernelState, route: RouteState | None) -> Arrays:
    if isinstance(route, Collapse):
        assert route.population is not None
        own = under("locals.", _of_setup(route.setup))
        own |= under("globals.", of_population(route.population))
        return own | of_states(route.kernel_state, route.route_state)
    if isinstance(route, Emulation):
        return under("surrogate.", _of_emulation(route))
    if isinstance(kernel, LastProposal):
        return under("anchors.", of_population(kernel.anchors)) | {"scale": kernel.scale}
    arrays = _of_adaptation(kernel) if isinstance(kernel, Adaptation) else {}
    return arrays | under(
        "start.", of_population(route.draws) if isinstance(route, Restart) else {}
    )


def to_states(arrays: Arrays) -> tuple[KernelState, RouteState | None]:
    if emulation := within("surrogate.", arrays):
        return KernelState(), _to_emulation(emulation)
    if anchors := within("anchors.", arrays):
        return LastProposal(anchors=to_population(anchors), scale=arrays["scale"]), None
    start = within("start.", arrays)
    states = _to_adaptation(arrays), Restart(to_population(start)) if start else None
    if setup := within("locals.", arrays):
        population = to_population(within("globals.", arrays))
        return KernelState(), Collapse(_to_setup(setup), population, *states)
    return states
