"""A study file's [plant]: a linear plant, and what limits, disturbs or changes it."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from jaxlqr import plants
from jaxlqr._base import checks
from jaxlqr._base.errors import InputError, naming
from jaxlqr.plants import catalogue
from jaxlqr.plants.outputs import OutputPlant
from jaxlqr.plants.population import Plants
from jaxlqr.plants.problem import Plant
from jaxlqr.plants.varying import Drifting
from jaxlqr.plants.world import World
from jaxlqr.readers import models
from jaxlqr.readers.matrices import number_or_text
from jaxlqr.readers.text import spelled, with_keys
from jaxlqr.readers.timebase import TIME_KEYS
from jaxlqr.study.log_table import read_table
from jaxlqr.study.signal_table import with_signal

_LINEAR_KEYS = "name", "file", "outputs", *models.ARGUMENTS, *TIME_KEYS
_NOISE_KEYS = {"sigma", "noise_cov"}
_LIMITS = "limit", "low", "high"
_SIGNALS: dict[str, Any] = {"disturbance": plants.disturbed, "target": plants.tracking}
_WEIGHTS = "Q", "R", "S"


def _linear(table: Mapping[str, Any], folder: Path, timebase: Mapping[str, Any]) -> World:
    table = dict(table)
    name = table.pop("name", None)
    file = table.pop("file", None)
    stated = {}
    asked = models.plant_values(table, folder) | dict(timebase)
    if name is not None and file is not None:
        raise InputError("[plant] has both a name and a file. Keep one.")
    if name is not None:
        listed = plants.load(spelled(str(name), catalogue.every_name()) or name)
        if isinstance(listed, OutputPlant):
            if asked.get("outputs") is False:
                raise InputError(f"{name} is measured by outputs. Leave outputs out.")
            stated = {key: getattr(listed, key) for key in (*"ABCQR", "noise_cov", "sensor_cov")}
            return models.assemble(stated | {"Ts": -1}, asked | {"outputs": True})
        if not isinstance(listed, Plant):
            if asked:
                raise InputError(
                    f"{name} is nonlinear, so [plant] cannot set its {', '.join(asked)}."
                )
            return listed
        stated = {key: getattr(listed, key) for key in ("A", "B", "Q", "R", "sigma")} | {"Ts": -1}
        if models.wants_outputs(asked):
            del stated["Q"]  # which weighs the state
    elif file is not None:
        stated = models.file_values(folder / str(file).strip().replace("\\", "/"), asked)
    return models.assemble(stated, asked)


def _changed(before: Mapping[str, Any], changes: Mapping[str, Any]) -> dict[str, Any]:
    """Return a plant's table with some keys changed. A new source replaces the old matrices."""
    replaced = _NOISE_KEYS if _NOISE_KEYS & set(changes) else set()
    if {"name", "file"} & set(changes):
        replaced = replaced | {"name", "file", "A", "B"}
    return {key: value for key, value in before.items() if key not in replaced} | dict(changes)


def _from_log(table: dict[str, Any], folder: Path) -> Any:
    from jaxlqr.identification.identify import identify  # pandas is slow to import

    log = table.pop("log")
    draws = table.pop("draws", None)
    order = number_or_text(table.pop("order", None))
    for key in table.keys() - set(_WEIGHTS):
        raise InputError(f"[plant] has a log, which gives its dynamics and noise. Leave {key} out.")
    plant = identify(
        read_table(log, folder, "log"), order=order, **models.plant_values(table, folder)
    )
    return plant if draws is None else plant.fit.draw(number_or_text(draws))


def _over_time(
    table: dict[str, Any], switches: Any, drift: Any, folder: Path, timebase: Mapping[str, Any]
) -> World:
    first = _linear(table, folder, timebase)
    if drift is not None:
        if switches is not None:
            raise InputError("[plant] has both a switch and a drift. Keep one.")
        changes = with_keys(drift, (*_LINEAR_KEYS, "until", "every"), "[plant.drift]")
        timing = {
            key: number_or_text(changes.pop(key)) for key in ("until", "every") if key in changes
        }
        if "until" not in timing:
            raise InputError("[plant.drift] needs until, the step at which the drift ends.")
        with naming("[plant.drift]"):
            drifting = Drifting(
                first, _linear(_changed(table, changes), folder, timebase), **timing
            )
            drifting.at(1)  # the two must be alike
        return drifting
    members = [first]
    times = []
    for switch in [switches] if isinstance(switches, Mapping) else switches or ():
        changes = with_keys(switch, (*_LINEAR_KEYS, "at"), "[[plant.switch]]")
        if "at" not in changes:
            raise InputError("[[plant.switch]] needs at, the first step of the new plant.")
        times.append(checks.whole("at", number_or_text(changes.pop("at")), low=2))
        table = _changed(table, changes)
        with naming(f"The switch at step {times[-1]}"):
            members.append(_linear(table, folder, timebase))
    return plants.switching(members, times) if times else first


def read_plant_table(table: Any, folder: Path, timebase: Mapping[str, Any]) -> Any:
    """Return the plant that a study states, or the plants drawn from the fit of its log."""
    keys = *_LINEAR_KEYS, *_LIMITS, *_SIGNALS, "switch", "drift", "log", "draws", "order"
    table = with_keys({"name": table} if isinstance(table, str) else table, keys, "[plant]")
    limits = {key: number_or_text(table.pop(key)) for key in _LIMITS if key in table}
    signals = {key: table.pop(key) for key in _SIGNALS if key in table}
    limits = {key: value for key, value in limits.items() if value is not None}
    world: Any
    if "log" in table:
        world = _from_log(table, folder)
    elif "draws" in table:
        raise InputError("[plant] has draws, which are made from the fit of a log. Give its log.")
    elif "order" in table:
        raise InputError("[plant] has an order, but no log to fit. A learner's is in [learners].")
    else:
        switches = table.pop("switch", None)
        drift = table.pop("drift", None)
        world = _over_time(table, switches, drift, folder, timebase)
    if (limits or signals) and isinstance(world, Plants):
        what = "limit" if limits else next(iter(signals))
        raise InputError(
            f"[plant] has both draws and a {what}. Many plants at once must be linear."
        )
    for key, value in signals.items():
        world = with_signal(_SIGNALS[key], world, key, value, folder)
    return plants.saturating(world, **limits) if limits else world


def is_discretised(table: Any) -> bool:
    """Say whether a plant's table has its matrices held for a step."""
    given = table if isinstance(table, dict) else {}
    keys = {spelled(key, TIME_KEYS): value for key, value in given.items()}
    return "dt" in keys and keys.get("continuous") is not False
