import gc
import json
import os
import shutil
import tempfile
from pathlib import Path

import pytest

SHARED = Path(__file__).parents[2] / "shared" / "data"


def pytest_configure(config):
    """Compiling is most of the suite's time, so its processes share one cache."""
    gc.set_threshold(50_000)  # tracing makes many objects, and few cycles
    if "JAXLQR_CACHE" not in os.environ:
        folder = os.environ["JAXLQR_CACHE"] = tempfile.mkdtemp(prefix="jaxlqr-tests-")
        config.add_cleanup(lambda: shutil.rmtree(folder, ignore_errors=True))


def pytest_addoption(parser):
    parser.addoption("--exhaustive", action="store_true", help="run the cases that CI leaves out")


def is_left_out(item):
    mark = item.get_closest_marker("exhaustive")
    if not (mark and item.get_closest_marker("slow")):
        return False
    return all(item.name != f"{item.originalname}[{case}]" for case in mark.kwargs.get("but", []))


def pytest_collection_modifyitems(config, items):
    if not config.getoption("exhaustive"):
        config.hook.pytest_deselected(items=list(filter(is_left_out, items)))
        items[:] = [item for item in items if not is_left_out(item)]


def missing(reason):
    """Skip a test that lacks its data, unless the run has been told that it must have them."""
    (pytest.fail if os.environ.get("JAXLQR_TESTS_NEED_DATA") else pytest.skip)(reason)


@pytest.fixture(autouse=True)
def room_for_programs():
    """JAX keeps all that the tests' own jit calls compile, and XLA crashes when maps run out."""
    import jax

    from jaxlqr._base import limits
    from jaxlqr._compile import loaded

    if limits.share_of_maps() > loaded.FULL:
        jax.clear_caches()


@pytest.fixture
def x64():
    import jax

    with jax.enable_x64(True):
        yield


@pytest.fixture(scope="session")
def shared():
    """Return a reader of the public benchmark data, which is not part of the project."""
    if not SHARED.is_dir():
        missing("the public benchmark data is not at ../shared/data")
    return lambda name: json.loads((SHARED / f"{name}.json").read_text())


@pytest.fixture(scope="session")
def compilations():
    """Return a list that gains an entry for each program that JAX compiles, or loads."""
    import jax

    seen = []

    def listen(event, *_, **__):
        if event.endswith("backend_compile_duration"):
            seen.append(event)

    jax.monitoring.register_event_duration_secs_listener(listen)
    return seen
