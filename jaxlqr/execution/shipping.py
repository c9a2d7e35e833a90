"""Sending a user's code to other processes as it stands.

Pickle sends a function of a module by its name, and a worker that has imported the module keeps
running what it imported. So the user's own modules travel by value, as a notebook's code does.
"""

import site
import sys
import sysconfig
from types import ModuleType
from typing import Any

from jaxlqr._base.errors import warn


def _own_modules() -> list[ModuleType]:
    """Return the imported Python files that are neither installed packages nor jaxlqr."""
    paths = sysconfig.get_paths()
    installed = (paths["stdlib"], *site.getsitepackages(), site.getusersitepackages())
    found = []
    for name, module in list(sys.modules.items()):
        if type(module) is not ModuleType or module.__name__ != name:
            continue
        file = vars(module).get("__file__") or ""
        is_own = file.endswith(".py") and not file.startswith(installed)
        if is_own and "site-packages" not in file and name.partition(".")[0] != "jaxlqr":
            found.append(module)
    return found


def with_its_code(value: Any) -> bytes:
    """Pickle a value, with the functions and classes that it uses from the user's own modules."""
    import cloudpickle

    already = cloudpickle.list_registry_pickle_by_value()
    modules = [module for module in _own_modules() if module.__name__ not in already]
    for module in modules:
        cloudpickle.register_pickle_by_value(module)
    try:
        return cloudpickle.dumps(value)
    except Exception as error:  # a module may hold an open file or a lock
        cause = error
    finally:
        for module in modules:
            cloudpickle.unregister_pickle_by_value(module)
    by_name = cloudpickle.dumps(value)
    warn(
        f"Your code cannot be sent to the Dask workers ({cause}), so they run the copy that they "
        "have imported. After an edit, restart them with client.restart()."
    )
    return by_name
