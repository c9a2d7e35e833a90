"""Sending a user's code to other processes as it stands.

Pickle sends a function of a module by its name, and a worker that has imported the module keeps
running what it imported. So the user's own modules travel by value, as a notebook's code does.
"""

import dis
import importlib.util
import io
import site
import sys
import sysconfig
from types import CodeType, ModuleType
from typing import Any

from jaxlqr._base.errors import warn

_STALE = "run the copy that they have imported. After an edit, restart them with client.restart()."
_INSTALLED = sysconfig.get_paths()["stdlib"], *site.getsitepackages(), site.getusersitepackages()


def _is_installed(file: str) -> bool:
    return file.startswith(_INSTALLED) or "site-packages" in file


def _own_modules() -> list[ModuleType]:
    """Return the imported Python files that are neither installed packages nor jaxlqr."""
    found = []
    for name, module in list(sys.modules.items()):
        if type(module) is not ModuleType or module.__name__ != name:
            continue
        file = vars(module).get("__file__") or ""
        if file.endswith(".py") and not _is_installed(file) and name.partition(".")[0] != "jaxlqr":
            found.append(module)
    return found


def _late_imports(code: CodeType) -> set[str]:
    """Name the user's own modules that a function imports as it runs. They cannot travel."""
    if _is_installed(code.co_filename):
        return set()
    steps = dis.get_instructions(code)
    names = {step.argval.partition(".")[0] for step in steps if step.opname == "IMPORT_NAME"}

    def is_own(name: str) -> bool:
        spec = importlib.util.find_spec(name) if name and name != "__main__" else None
        return not (spec and spec.origin and _is_installed(spec.origin))

    return set(filter(is_own, names - sys.stdlib_module_names - {"jaxlqr"}))


def _by_value(value: Any) -> tuple[bytes, set[str]]:
    import cloudpickle

    late: set[str] = set()

    class Noting(cloudpickle.Pickler):  # type: ignore[misc]
        def reducer_override(self, part: Any) -> Any:
            if isinstance(part, CodeType):
                late.update(_late_imports(part))
            return super().reducer_override(part)

    packed = io.BytesIO()
    Noting(packed).dump(value)
    return packed.getvalue(), late


def with_its_code(value: Any) -> bytes:
    """Pickle a value, with the functions and classes that it uses from the user's own modules."""
    import cloudpickle

    already = cloudpickle.list_registry_pickle_by_value()
    modules = [module for module in _own_modules() if module.__name__ not in already]
    for module in modules:
        cloudpickle.register_pickle_by_value(module)
    try:
        packed, late = _by_value(value)
    except Exception as error:  # a module may hold an open file or a lock
        cause = error
    else:
        if late:
            names = ", ".join(sorted(name or "its package" for name in late))
            warn(
                f"Your code imports {names} within a function, and not at the top of its file. So "
                f"the Dask workers {_STALE}"
            )
        return packed
    finally:
        for module in modules:
            cloudpickle.unregister_pickle_by_value(module)
    by_name = cloudpickle.dumps(value)
    warn(f"Your code cannot be sent to the Dask workers ({cause}), so they {_STALE}")
    return by_name
