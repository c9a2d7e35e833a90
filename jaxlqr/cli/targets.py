"""From a command's argument and options to a study."""

import dataclasses
from pathlib import Path
from typing import Any, NamedTuple

from jaxlqr import controllers, plants
from jaxlqr._base import devices
from jaxlqr._base.errors import InputError, unknown, warn
from jaxlqr.cli import output
from jaxlqr.loop.preflight import units_fault
from jaxlqr.plants import catalogue
from jaxlqr.readers import models
from jaxlqr.results.description import kinds
from jaxlqr.study import protocols
from jaxlqr.study import study as studies
from jaxlqr.study.study import Study


def given(**options: Any) -> dict[str, Any]:
    """Return the options that the user gave."""
    return {name: value for name, value in options.items() if value is not None}


class Target(NamedTuple):
    """A catalogue name, a plant file or a study file, and the options that say how to read it."""

    name: str
    dt: float | None = None
    continuous: bool | None = None
    units: str | None = None
    start: str | None = None
    outputs: bool = False

    @property
    def is_study(self) -> bool:
        """Whether it names a study file or a protocol."""
        return self._path.suffix.lower() == ".toml"

    @property
    def _path(self) -> Path:
        return protocols.path(self.name) if self.name in protocols.names() else Path(self.name)

    @property
    def _timebase(self) -> dict[str, Any]:
        return given(
            dt=self.dt,
            hold=self.dt and True,
            continuous=self.continuous,
            outputs=self.outputs or None,
        )

    def plant(self) -> Any:
        """Return its plant alone."""
        path = self._path
        if self.is_study:
            return studies.read_plant_of_study(path, self._timebase)
        if path.suffix:
            return models.assemble(models.file_values(path, self._timebase), self._timebase)
        if not catalogue.has(self.name):
            raise unknown(
                "plant or protocol", self.name, [*catalogue.every_name(), *protocols.names()]
            )
        plant = plants.load(self.name)
        if self.dt is not None or self.continuous:
            raise InputError(f"{self.name} is in discrete time already. Leave --dt out.")
        if self.outputs and not plant.output_plant:
            raise InputError(f"{self.name} has no C. Give it one in a study's [plant].")
        return plant

    def study(self, plant: Any = None, **options: Any) -> Study:
        """Return its study, or its plant's default one, with the options that were given."""
        devices.started()
        units = self.units
        if self.is_study:
            study = studies.open_study(self._path, self._timebase)
        else:
            study = studies.default_study(plant or self.plant())
            if (
                not (units or self.start == "safe")
                and Path(self.name).suffix
                and not study.plant.output_plant
                and units_fault(study.plant, study.controllers["B hint"])
            ):
                units = "natural"
                output.complain(
                    "Note",
                    "the plant's units are far from natural ones, so the controllers use "
                    'units="natural". Results stay in your units. --units given turns that off.',
                )
        study = studies.with_options(study, **given(units=units or None, start=self.start or None))
        return dataclasses.replace(study, settings=study.settings | given(**options))


def problem(study: Study, name: str | None, used: tuple[str, ...]) -> dict[str, Any]:
    """Return the arguments for a study of one controller: one of the study's, or a kind."""
    name = name or next(iter(study.controllers))
    known = kinds(controllers)
    if name not in study.controllers and name not in known:
        raise unknown("controller", name, [*study.controllers, *known])
    controller = study.controllers.get(name) or studies.default_controller(name, study)
    settings = {key: value for key, value in study.settings.items() if key in used}
    unused = sorted(study.settings.keys() - {*used, "seeds", "method", "risk"})
    if study.sweep:
        unused.append("sweep")
    if unused:
        warn(f"This command does not use the study's {', '.join(unused)}.")
    output.say(f"Controller: {name}")
    return {"plant": study.plant, "controller": controller, "progress": True, **settings}
