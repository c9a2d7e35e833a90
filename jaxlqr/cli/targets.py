"""From a command's argument to a study, and the command line's cache of compiled programs."""

import dataclasses
import os
from pathlib import Path
from typing import Any

import jax

from jaxlqr import plants
from jaxlqr.plants.problem import Plant
from jaxlqr.readers.models import read_plant
from jaxlqr.study.study import Study, default_study, read_plant_of_study, read_study


def keep_compilations() -> None:
    """Keep compiled programs between commands, unless the user has set JAX's cache up already."""
    if "JAX_COMPILATION_CACHE_DIR" in os.environ:
        return
    folder = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "jaxlqr"
    try:
        folder.mkdir(parents=True, exist_ok=True, mode=0o700)
    except OSError:
        return
    # Through the environment too, so that a local cluster's workers share the cache.
    for name, value in (
        ("jax_compilation_cache_dir", str(folder)),
        ("jax_persistent_cache_min_compile_time_secs", 0.1),
    ):
        os.environ[name.upper()] = str(value)
        jax.config.update(name, value)


def is_study(target: str) -> bool:
    """Say whether the argument names a study file."""
    return Path(target).suffix.lower() == ".toml"


def open_plant(target: str) -> Plant:
    """Return the plant of a catalogue name, a plant file or a study."""
    keep_compilations()
    if is_study(target):
        return read_plant_of_study(Path(target))
    return read_plant(target) if Path(target).suffix else plants.load(target)


def open_study(target: str, **options: Any) -> Study:
    """Return the study of a file, or a plant's default one, with the options that were given."""
    keep_compilations()
    study = read_study(target) if is_study(target) else default_study(open_plant(target))
    given = {name: value for name, value in options.items() if value is not None}
    return dataclasses.replace(study, settings=study.settings | given)
