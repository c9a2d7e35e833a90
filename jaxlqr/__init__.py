"""Measure what it costs to learn to control a linear system.

Names load on first use, so that `jaxlqr --help` does not wait for JAX.
"""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from jaxlqr import controllers, hints, plants, schedules
    from jaxlqr.analysis import theory
    from jaxlqr.analysis.audit import audit
    from jaxlqr.analysis.comparison import compare
    from jaxlqr.analysis.plotting import plot
    from jaxlqr.analysis.sensitivity import sensitivity
    from jaxlqr.analysis.summary import summarize
    from jaxlqr.analysis.tuning import tune
    from jaxlqr.core.errors import InputError, ResultWarning
    from jaxlqr.engine.advance import Status
    from jaxlqr.linalg.lyapunov import lyapunov
    from jaxlqr.linalg.riccati import dare
    from jaxlqr.plant import Plant
    from jaxlqr.runner.online import Online
    from jaxlqr.runner.results import load, save
    from jaxlqr.runner.simulate import simulate
    from jaxlqr.runner.traced import expected_regret, rollout
    from jaxlqr.runner.trajectory import trajectory
    from jaxlqr.study.matrices import read_matrix
    from jaxlqr.study.models import from_system, read_plant
    from jaxlqr.study.study import read_study

_MODULES = {
    "controllers": "controllers",
    "hints": "hints",
    "plants": "plants",
    "schedules": "schedules",
    "theory": "analysis.theory",
}
_HOMES = {
    "audit": "analysis.audit",
    "compare": "analysis.comparison",
    "plot": "analysis.plotting",
    "sensitivity": "analysis.sensitivity",
    "summarize": "analysis.summary",
    "tune": "analysis.tuning",
    "InputError": "core.errors",
    "ResultWarning": "core.errors",
    "Status": "engine.advance",
    "lyapunov": "linalg.lyapunov",
    "dare": "linalg.riccati",
    "Plant": "plant",
    "Online": "runner.online",
    "load": "runner.results",
    "save": "runner.results",
    "simulate": "runner.simulate",
    "expected_regret": "runner.traced",
    "rollout": "runner.traced",
    "trajectory": "runner.trajectory",
    "read_matrix": "study.matrices",
    "from_system": "study.models",
    "read_plant": "study.models",
    "read_study": "study.study",
}

__all__ = [
    "InputError",
    "Online",
    "Plant",
    "ResultWarning",
    "Status",
    "audit",
    "compare",
    "controllers",
    "dare",
    "expected_regret",
    "from_system",
    "hints",
    "load",
    "lyapunov",
    "plants",
    "plot",
    "read_matrix",
    "read_plant",
    "read_study",
    "rollout",
    "save",
    "schedules",
    "sensitivity",
    "simulate",
    "summarize",
    "theory",
    "trajectory",
    "tune",
]


def __getattr__(name: str) -> Any:
    if name == "__version__":
        return importlib.import_module("importlib.metadata").version(__name__)
    if name in _MODULES:
        return importlib.import_module(f"{__name__}.{_MODULES[name]}")
    if name in _HOMES:
        return getattr(importlib.import_module(f"{__name__}.{_HOMES[name]}"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return list(__all__)
