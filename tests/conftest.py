import json
import os
import shutil
import tempfile
from pathlib import Path

import pytest

SHARED = Path(__file__).parents[2] / "shared" / "data"


def pytest_configure(config):
    """Compiling is most of the suite's time, so its processes share one cache."""
    if "JAXLQR_CACHE" not in os.environ:
        folder = os.environ["JAXLQR_CACHE"] = tempfile.mkdtemp(prefix="jaxlqr-tests-")
        config.add_cleanup(lambda: shutil.rmtree(folder, ignore_errors=True))


@pytest.fixture
def x64():
    import jax

    with jax.enable_x64(True):
        yield


@pytest.fixture(scope="session")
def shared():
    """Return a reader of the public benchmark data, which is not part of the project."""
    if not SHARED.is_dir():
        pytest.skip("the public benchmark data is not at ../shared/data")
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
