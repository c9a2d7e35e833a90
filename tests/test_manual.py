"""The examples of the README and the docs, and the notebooks, all run."""

import re
import subprocess
import sys
from pathlib import Path

import pytest

pytestmark = pytest.mark.slow
ROOT = Path(__file__).parents[1]


def python(*args, cwd):
    done = subprocess.run(
        [sys.executable, *map(str, args)], cwd=cwd, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stdout + done.stderr


def examples(page):
    """A block that opens with "# Not run" needs hardware or files that a test does not have."""
    blocks = re.findall(r"```python\n(.*?)```", page.read_text("utf-8"), re.S)
    return [block for block in blocks if not block.startswith("# Not run")]


PAGES = [p for p in [ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md"))] if examples(p)]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
@pytest.mark.exhaustive(but=[p.name for p in PAGES if p.stem not in ("aborts", "protocols")])
def test_a_pages_examples(page, tmp_path):
    (tmp_path / "example.py").write_text("\n".join(examples(page)), "utf-8")
    python("example.py", cwd=tmp_path)


@pytest.mark.parametrize(
    "notebook", sorted(ROOT.glob("notebooks/*.ipynb")), ids=lambda path: path.name
)
@pytest.mark.exhaustive(but=["6-from-a-log.ipynb"])
def test_a_notebook(notebook, tmp_path):
    nbclient, nbformat = pytest.importorskip("nbclient"), pytest.importorskip("nbformat")
    assert "image/png" in notebook.read_text("utf-8")
    nbclient.execute(nbformat.read(notebook, 4), cwd=tmp_path, timeout=1200)
