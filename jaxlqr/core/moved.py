"""Module paths under which a release offered public names. Imports and pickles still use them."""

import importlib
import sys
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

# Each former path, and the modules that hold its names.
HOMES = {
    "plant": ("plants.problem", "plants.optimum"),
    "analysis": (),
    "analysis.audit": ("theory.audit",),
    "analysis.comparison": ("report.comparison",),
    "analysis.conditions": ("theory.conditions",),
    "analysis.perturbation": ("theory.perturbation", "theory.sharp"),
    "analysis.plotting": ("report.plotting",),
    "analysis.sensitivity": ("gradients.sensitivity",),
    "analysis.summary": ("report.summary",),
    "analysis.theorems": ("theory.bounds",),
    "analysis.theory": ("theory",),
    "analysis.tuning": ("gradients.tuning",),
    "runner.online": ("online.loop",),
    "runner.results": ("storage.runs",),
    "runner.traced": ("engine.traced", "gradients.expectation"),
    "study.matrices": ("readers.matrices",),
    "study.models": ("readers.models",),
}


class _Forwarder:
    """Finds and loads a former module, as one that looks each name up in its homes."""

    def find_spec(self, name: str, path: Any = None, target: Any = None) -> ModuleSpec | None:
        package, _, rest = name.partition(".")
        if package != "jaxlqr" or rest not in HOMES:
            return None
        return ModuleSpec(name, self, is_package=not HOMES[rest])  # type: ignore[arg-type]

    def create_module(self, spec: ModuleSpec) -> None:
        return None

    def exec_module(self, module: ModuleType) -> None:
        for home in reversed(HOMES[module.__name__.partition(".")[2]]):
            names = vars(importlib.import_module(f"jaxlqr.{home}"))
            vars(module).update({k: v for k, v in names.items() if not k.startswith("__")})


def install() -> None:
    """Let the former paths be imported."""
    sys.meta_path.append(_Forwarder())
