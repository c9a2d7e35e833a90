"""Expanding controllers and a sweep into a grid of (plant, controller) pairs."""

import itertools
import math
import numbers
from collections.abc import Mapping, Sized
from typing import Any, NamedTuple

from jaxlqr._base import node
from jaxlqr._base.checks import is_traced
from jaxlqr._base.errors import InputError, unknown, warn
from jaxlqr._base.user_code import holds_user_code
from jaxlqr.controllers import Controller
from jaxlqr.loop import preflight
from jaxlqr.plants.physical import as_physical, built
from jaxlqr.plants.population import Plants
from jaxlqr.plants.world import World

MAX_CELLS = 10_000  # each is set up in Python before the run


class Sweep(NamedTuple):
    """The pairs to run, in row-major order over the coordinates."""

    coords: dict[str, list[Any]]
    pairs: list[tuple[Any, Controller]]
    labels: list[str]  # what to call each pair in a message
    asked: dict[str, Any]  # the arguments, as a result records them
    holds_user_code: bool


def _every_path(item: node.Node) -> list[str]:
    leaves = list(node.paths(item))
    return leaves + sorted({path.rpartition(".")[0] for path in leaves if "." in path})


class Swept(NamedTuple):
    """What a key of a sweep changes."""

    controllers: list[str] | None  # their names, or None for the plant
    path: str


def targets(plant: World | Plants, named: Mapping[str, Controller]) -> dict[str, Swept]:
    """Return every key that can be swept."""
    paths = () if isinstance(plant, Plants) else node.paths(plant)
    found = {f"plant.{path}": Swept(None, path) for path in paths}
    owners: dict[str, list[str]] = {}
    for name, controller in named.items():
        for path in _every_path(controller):
            owners.setdefault(path, []).append(name)
            found[f"controller.{path}"] = Swept(owners[path], path)
            if name:
                found[f"controllers.{name}.{path}"] = Swept([name], path)
    return found


def _count(key: str, values: Any) -> int:
    is_list = isinstance(values, Sized) and getattr(values, "ndim", 1) > 0
    if not is_list or isinstance(values, str | Mapping) or not len(values):
        raise InputError(f"The sweep of {key} needs a list of one or more values.")
    return len(values)


def _plain(values: Any) -> list[Any]:
    return [v.item() if getattr(v, "ndim", None) == 0 else v for v in values]


def _coordinate(key: str, values: list[Any]) -> list[Any]:
    """Label a dimension by its values if they are numbers or words, and by position otherwise."""
    if not any(all(isinstance(v, kind) for v in values) for kind in (numbers.Real, str)):
        if any(isinstance(v, numbers.Real) for v in values) and any(v is None for v in values):
            warn(
                f"The sweep of {key} holds None, so its points are labelled by position: 0, 1, and "
                "so on. Those are not its values. To name them, give a dict of controllers."
            )
        return list(range(len(values)))
    if len(set(values)) < len(values):
        raise InputError(f"The sweep of {key} repeats a value. List each once.")
    is_huge = any(isinstance(v, int) and abs(v) >= 2**63 for v in values)  # for any array
    return [float(v) for v in values] if is_huge else values


def expand(plant: Any, controllers: Any, sweep: Mapping[str, Any] | None) -> Sweep:
    """Return every pair, each checked by its constructors."""
    if is_traced(plant, controllers):
        raise InputError("simulate cannot be traced. Use rollout or expected_regret inside jit.")
    is_users = holds_user_code((plant, controllers, sweep))
    is_function = callable(plant)
    several = isinstance(controllers, Mapping)
    named = dict(controllers) if several else {"": controllers}
    if several and not (named and all(isinstance(name, str) and name for name in named)):
        raise InputError("A dict of controllers needs one or more entries, named by strings.")
    plant = as_physical(
        plant,
        {k: v[0] for k, v in (sweep or {}).items() if _count(k, v)} if is_function else None,
    )
    if not isinstance(plant, Plants):
        preflight.check_any_plant(built(plant))
    for controller in named.values():
        preflight.check_controller(controller)
    if not isinstance(sweep, Mapping | None):
        raise InputError('sweep must be a dict, such as {"plant.sigma": [0.1, 1.0]}.')
    size = len(named) * math.prod(_count(key, values) for key, values in (sweep or {}).items())
    if size > MAX_CELLS:
        raise InputError(
            f"The sweep has {size:,} points, and the limit is {MAX_CELLS:,}. Split it."
        )
    swept = {key: _plain(values) for key, values in (sweep or {}).items()}
    known = targets(plant, named) if swept else {}
    for key in swept.keys() - known.keys():
        raise unknown("sweep key", key, known)

    coords = {"controller": list(named)} if several else {}
    coords |= {key: _coordinate(key, values) for key, values in swept.items()}
    lists = {key: list(values) for key, values in (sweep or {}).items()}
    asked = {"plant": plant, "controllers": controllers, "sweep": lists}
    grid = Sweep(coords, [], [], asked, is_users)
    for name, *point in itertools.product(named, *swept.values()):
        own_plant = plant
        controller = named[name]
        settings = dict(zip(swept, point, strict=True))
        for key in sorted(settings, key=len):  # a whole hint first, and then its parameters
            target = known[key]
            if target.controllers is None:
                own_plant = node.assign(own_plant, target.path, settings[key])
            elif name in target.controllers:
                controller = node.assign(controller, target.path, settings[key])
        grid.pairs.append((built(own_plant), controller))
        words = [name, *(f"{key} = {value!s:.40}" for key, value in settings.items())]
        grid.labels.append(", ".join(filter(None, words)))
    if is_function:  # its numbers are what matters of it
        asked["built"] = [world for world, _ in grid.pairs]
    return grid
