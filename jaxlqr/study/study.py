"""Study files: a plant, controllers, a sweep and the run's settings, in TOML."""

import dataclasses
import os
from collections.abc import Callable, Iterable, Iterator, Mapping
from pathlib import Path
from types import ModuleType
from typing import Annotated, Any, Self

import numpy as np
import pydantic
import xarray as xr

from jaxlqr import controllers, hints, plants
from jaxlqr._base.errors import InputError, naming, unknown
from jaxlqr._base.node import fields
from jaxlqr.controllers import Controller
from jaxlqr.controllers.learning.logged import as_logged
from jaxlqr.controllers.optimism.fixed_steps import FixedSteps
from jaxlqr.controllers.outputs import local
from jaxlqr.controllers.outputs.learner import OutputLearner
from jaxlqr.loop.preflight import check_fit
from jaxlqr.plants.compensator import Compensator
from jaxlqr.plants.minimal import minimal
from jaxlqr.plants.population import Plants
from jaxlqr.readers import models
from jaxlqr.readers.delimited import Expected
from jaxlqr.readers.matrices import matrix_value, number_or_text
from jaxlqr.readers.text import read_document, spelled, with_keys
from jaxlqr.report.statistics import STATISTICS
from jaxlqr.results import files
from jaxlqr.results.description import FAMILIES, kinds
from jaxlqr.simulation import sweep
from jaxlqr.simulation.simulate import simulate
from jaxlqr.study.defaults import GROUPS, Defaults, defaults_for
from jaxlqr.study.fairness import warn_if_lacking, warn_if_noisier
from jaxlqr.study.log_table import data_value, read_table
from jaxlqr.study.plant_table import is_discretised, read_plant_table

AnyPlant = Any  # a Plant, another world, or many plants
_Number = pydantic.StrictInt | pydantic.StrictFloat
_Word = Annotated[str, pydantic.StringConstraints(strip_whitespace=True, to_lower=True)]


class _Document(pydantic.BaseModel):
    """The top level of a study. The runner checks the settings' values."""

    format_version: pydantic.StrictInt = 1
    plant: dict[str, Any] | str
    learners: dict[str, Any] = {}
    defaults: dict[str, Any] = {}
    controllers: dict[str, Any] = {}
    statistic: str = "mean"
    sweep: dict[str, Any] = {}
    horizon: _Number | None = None
    seeds: _Number | None = None
    seed: _Number | None = None
    times: list[_Number] | None = None
    method: _Word | None = None
    precision: _Word | None = None
    summary_only: bool | None = None
    risk: bool | None = None
    target_error: _Number | None = None
    max_seeds: _Number | None = None
    step_budget: _Number | None = None
    mixing_times: _Number | None = None


_DEFAULTS = {"horizon": 10**5, "seeds": 1024}


@dataclasses.dataclass(frozen=True)
class Study:
    """The arguments of one call of `simulate`.

    Attributes:
        plant, controllers, sweep, settings: those arguments.
        learners: the arguments that its learners share, and that `add` gives a new one.
        statistic: what the command line draws: "mean", "median" or "iqm".
        defaults: by table of [defaults], the arguments that only some learners share.
    """

    plant: AnyPlant
    controllers: dict[str, Controller]
    sweep: dict[str, list[Any]]
    settings: dict[str, Any]
    learners: dict[str, Any] = dataclasses.field(default_factory=dict)
    statistic: str = "mean"
    defaults: Defaults = dataclasses.field(default_factory=dict)

    def add(
        self, name: str, kind: Callable[..., Controller] | Controller, **arguments: Any
    ) -> Self:
        """Return the study with one more controller. A kind of learner gets the study's set-up.

        That is `learners` and its `defaults`, unless the `arguments` say otherwise. A controller
        that is already built stays as it is. A warning names a learner that still explores more
        than the study's do, unless you chose its `exploration` here.
        """
        is_chosen = "exploration" in arguments
        if not isinstance(kind, Controller):
            is_learner_class = hasattr(kind, "timetable") or _is_on_outputs(kind)
            shared = self.learners if is_learner_class else {}
            arguments = shared | defaults_for(kind, self.defaults, arguments) | arguments
            if _is_on_outputs(kind):
                arguments = _for_outputs(kind, self.plant, arguments)
            if "K0" not in arguments:
                arguments["K0"] = _first_gain(self.plant, arguments)
            kind = kind(**arguments)
            if isinstance(kind, controllers.Learner) and not is_learner_class:
                setup = self.learners | defaults_for(type(kind), self.defaults, arguments)
                warn_if_lacking(name, setup.keys() - arguments.keys())
        if "fading" in self.defaults and not is_chosen:
            warn_if_noisier(name, kind, self.plant, self.defaults["fading"])
        return dataclasses.replace(self, controllers=self.controllers | {name: kind})

    def run(self, **overrides: Any) -> xr.Dataset:
        """Simulate the study. `overrides` are arguments of `simulate`."""
        arguments: dict[str, Any] = {"sweep": self.sweep} | self.settings | overrides
        return simulate(self.plant, self.controllers, **arguments)


def _is_on_outputs(kind: Any) -> bool:
    return isinstance(kind, type) and issubclass(kind, OutputLearner)


def _order_of(plant: AnyPlant) -> int:
    """Return the least order of a plant's outputs."""
    if not (measured := plant.output_plant):
        return int(plant.n)
    measured.check()
    return max(len(minimal(measured).F), 1)


def _for_outputs(kind: Any, plant: AnyPlant, arguments: dict[str, Any]) -> dict[str, Any]:
    """Give a learner on outputs the plant's order and the samples that it needs, if it has none."""
    measured = plant.output_plant
    if measured is None or "order" in arguments:
        return {"order": plant.n} | arguments
    own: dict[str, Any] = {"order": _order_of(plant)}
    with naming(f"The plant's outputs have the order {own['order']}"):
        kind(np.zeros((measured.m, measured.p)), **own)
    if "samples" in fields(kind) and "samples" not in arguments:
        own["samples"] = local.samples_needed(measured)
    return own | arguments


def _first_gain(plant: AnyPlant, arguments: Mapping[str, Any]) -> Any:
    """Return the K0 of a controller that was given none."""
    return (
        plants.timid_gain(plant)
        if arguments.get("stabilizing", True)
        else np.zeros((plant.m, plant.n_measured))
    )


def with_options(study: Study, **options: Any) -> Study:
    """Return a study whose learners all have these options, as will any that is added."""
    if study.plant.output_plant:
        options.pop("units", None)  # its learners have units of their own
    named = {
        name: c.replace(**options) if isinstance(c, controllers.Learner | OutputLearner) else c
        for name, c in study.controllers.items()
    }
    defaults = {
        group: {key: value for key, value in table.items() if key not in options}
        for group, table in study.defaults.items()
    }
    learners = study.learners | options
    return dataclasses.replace(study, controllers=named, learners=learners, defaults=defaults)


def default_controller(kind: str, study: Study) -> Controller:
    """Return a controller with its defaults, in natural units if the study's learners are."""
    units = {c.units for c in study.controllers.values() if isinstance(c, controllers.Learner)}
    natural = units == {"natural"} and "units" in fields(kinds(controllers)[kind])
    table = {"kind": kind} | ({"units": "natural"} if natural else {})
    reader = _Reader(study.plant, Path(), study.learners, study.defaults)
    return reader.construct(controllers, table, "A controller")


def default_study(plant: AnyPlant, defaults: Defaults | None = None, **learners: Any) -> Study:
    """Return the study of both hinted controllers against the √T rival."""
    study = Study(plant, {}, {}, dict(_DEFAULTS), learners, defaults=defaults or {})
    if plant.output_plant:
        return study.add("hint", controllers.hint_response).add("no hint", controllers.lqg)
    study = study.add("B hint", controllers.hint_b).add("A hint", controllers.hint_a)
    return study.add("no hint", controllers.certainty_equivalent)


@dataclasses.dataclass
class _Reader:
    """Turns the tables of a study into controllers, and the values of a sweep into arguments."""

    plant: AnyPlant
    folder: Path
    learners: dict[str, Any] = dataclasses.field(default_factory=dict)
    defaults: Defaults = dataclasses.field(default_factory=dict)

    def arguments(self, table: Any, keys: Iterable[str], where: str) -> dict[str, Any]:
        given = with_keys(table, keys, where)
        return {name: self.argument(name, value) for name, value in given.items()}

    def argument(self, name: str, value: Any) -> Any:
        if name == "hint" and value is False:  # TOML has no None
            return None
        if name in FAMILIES:
            table = {"kind": value} if isinstance(value, str) else value
            return self.construct(FAMILIES[name], table, name)
        if name == "search":
            return self.arguments(value, fields(FixedSteps), name)
        if name == "prior":
            pair = models.plant_values(with_keys(value, "AB", "prior"), self.folder)
            return tuple(pair[key] for key in "AB" if key in pair)
        if name == "log":
            return read_table(value, self.folder, "log", outputs=True)
        if name == "data" and self.plant.output_plant:
            return data_value(value, self.folder, outputs=True)
        if name == "data":
            return as_logged(data_value(value, self.folder), self.plant.n, self.plant.m)
        if name == "K0" and isinstance(value, Mapping):
            given = with_keys(value, "ABCD", "K0")
            if lacking := [key for key in "ABC" if key not in given]:
                raise InputError(f"A K0 that is a table is a compensator, and needs {lacking[0]}.")
            return Compensator(
                **{k: matrix_value(k, v, self.folder, Expected()) for k, v in given.items()}
            )
        if name == "entries":
            mask = matrix_value(name, value, self.folder, Expected(self.plant.n))
            return (
                mask > 0 if isinstance(mask, np.ndarray) and np.isin(mask, (0, 1)).all() else mask
            )
        if name == "basis" and isinstance(value, list):
            return [self.argument("offset", matrix) for matrix in value]
        if name in ("K0", "bias", "offset", "basis") and not isinstance(value, int | float):
            return matrix_value(
                name, value, self.folder, Expected(self.plant.m if name == "K0" else self.plant.n)
            )
        return (
            value.strip().lower()
            if name in ("trigger", "units", "clock", "draw", "start") and isinstance(value, str)
            else number_or_text(value)
        )

    def construct(self, module: ModuleType, table: Any, where: str) -> Any:
        known = kinds(module)
        key = spelled("kind", table) if isinstance(table, Mapping) else None
        if key is None:
            raise InputError(
                f'{where} needs a table with a kind, such as kind = "{next(iter(known))}". The '
                f"kinds are: {', '.join(known)}."
            )
        kind = spelled(str(table[key]), known)
        if kind is None:
            raise unknown("kind", table[key], known)
        wanted = fields(known[kind])
        arguments = self.arguments(table, ("kind", *wanted), where)
        del arguments["kind"]
        if issubclass(known[kind], controllers.Learner):
            shared = self.learners | defaults_for(known[kind], self.defaults, arguments)
            arguments = shared | arguments
        elif _is_on_outputs(known[kind]):
            shared = {key: value for key, value in self.learners.items() if key in wanted}
            arguments = _for_outputs(known[kind], self.plant, shared | arguments)
        elif known[kind] is hints.step_test and "order" not in arguments:
            arguments["order"] = self.learners.get("order") or _order_of(self.plant)
        for name, field in wanted.items():
            if name not in arguments and field.default is dataclasses.MISSING:
                if name != "K0":
                    raise InputError(f"{where} of kind {kind} needs {name}.")
                arguments[name] = _first_gain(self.plant, arguments)
        return known[kind](**arguments)

    def swept(self, table: Mapping[str, Any], named: dict[str, Controller]) -> dict[str, list[Any]]:
        known = sweep.targets(self.plant, named)
        found = {}
        for written, values in _dotted(table):
            key = spelled(written, known)
            if key is None:
                raise unknown("sweep key", written, known)
            if key in found or not isinstance(values, list):
                raise InputError(f"The sweep needs one list of values for {key}.")
            name = key.rpartition(".")[2]
            found[key] = [
                models.plant_values({name: v}, self.folder)[name]
                if known[key][0] is None and name in models.ARGUMENTS
                else self.argument(name, v)
                for v in values
            ]
        return found


def _dotted(table: Mapping[str, Any]) -> Iterator[tuple[str, Any]]:
    """Flatten nested tables, which is how TOML reads a dotted key without quotes."""
    for key, value in table.items():
        if isinstance(value, Mapping):
            yield from ((f"{key}.{rest}", values) for rest, values in _dotted(value))
        else:
            yield key, value


def _document(path: Path) -> _Document:
    table = read_document(path)
    files.check_version(table.get("format_version", 1), "study", path)
    table = with_keys(table, _Document.model_fields, str(path))
    try:
        return _Document(**{key: number_or_text(value) for key, value in table.items()})
    except pydantic.ValidationError as error:
        fault = error.errors()[0]
        key = str(fault["loc"][0])
        found = (
            f"cannot be {table[key]!r:.60} ({fault['msg'].lower()})"
            if key in table
            else "is missing"
        )
        raise InputError(f"{path}: {key} {found}. `jaxlqr init` writes an example.") from None


def read_plant_of_study(path: Path, timebase: Mapping[str, Any]) -> AnyPlant:
    """Read a study's plant alone, which works even where no controller could be built for it."""
    document = _document(path)
    with naming(str(path)):
        return read_plant_table(document.plant, path.parent, timebase)


def read_study(path: str | os.PathLike[str]) -> Study:
    """Read a study file, which states a call of `simulate` in TOML.

    Args:
        path: The file. Paths within it are relative to it.

    Returns:
        A `Study`. Its `run()` simulates it.

    Raises:
        InputError: If a key is unknown or a value is wrong. The message names it.

    Example:
        >>> _ = pathlib.Path("study.toml").write_text('plant = "uav"')
        >>> list(jaxlqr.read_study("study.toml").controllers)
        ['B hint', 'A hint', 'no hint']
    """
    return open_study(Path(path), {})


def open_study(path: Path, timebase: Mapping[str, Any]) -> Study:
    """Read a study file, with the command line's `timebase` laid over its plant's."""
    document = _document(path)
    with naming(str(path)):
        reader = _Reader(read_plant_table(document.plant, path.parent, timebase), path.parent)
        shared = fields(OutputLearner if reader.plant.output_plant else controllers.Learner)
        reader.learners = reader.arguments(document.learners, shared, "[learners]")
        reader.defaults = {
            group: reader.arguments(table, fields(GROUPS[group]), f"[defaults.{group}]")
            for group, table in with_keys(document.defaults, GROUPS, "[defaults]").items()
        }
        named = (
            {}
            if document.controllers
            else default_study(reader.plant, reader.defaults, **reader.learners).controllers
        )
        if document.statistic not in STATISTICS:
            raise unknown("statistic", document.statistic, STATISTICS)
        for name, table in document.controllers.items():
            with naming(f"[controllers.{name}]"):
                named[name] = reader.construct(controllers, table, "the controller")
                if not isinstance(reader.plant, Plants):  # whose gains are checked one by one
                    check_fit(reader.plant, named[name])
        swept = reader.swept(document.sweep, named)
        if {"plant.A", "plant.B"} & set(swept) and (
            "dt" in timebase or is_discretised(document.plant)
        ):
            raise InputError(
                "A sweep of A or B would skip the discretisation. Sweep discrete-time matrices."
            )
    tables = {"plant", "learners", "defaults", "controllers", "sweep"}
    settings = document.model_dump(
        exclude={"format_version", "statistic", *tables}, exclude_none=True
    )
    return Study(
        reader.plant,
        named,
        swept,
        _DEFAULTS | settings,
        reader.learners,
        document.statistic,
        reader.defaults,
    )
