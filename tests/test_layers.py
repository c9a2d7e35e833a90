import ast
from pathlib import Path

import jaxlqr

LAYERS = [
    *(
        "_base",
        "_kernels",
        "_compile",
        "linalg",
        "plants",
        "readers",
        "predictors",
        "hints",
        "schedules",
        "controllers",
    ),
    *("engines", "loop", "results", "online", "execution", "rare_events", "simulation"),
    *("report", "gradients", "theory", "identification", "study", "protocols", "cli", "__main__"),
]


def imported(path):
    for node in ast.walk(ast.parse(path.read_text("utf-8"))):
        if isinstance(node, ast.ImportFrom):
            assert node.level == 0
            yield from (f"{node.module}.{alias.name}" for alias in node.names)
        elif isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)


def test_imports_point_down():
    root = Path(jaxlqr.__file__).parent
    for path in set(root.rglob("*.py")) - {root / "__init__.py"}:
        own = LAYERS.index(path.relative_to(root).parts[0].removesuffix(".py"))
        for name in imported(path):
            assert not name.startswith("jaxlqr.") or LAYERS.index(name.split(".")[1]) <= own, (
                path,
                name,
            )


def test_only_public_modules_of_jax_are_imported_and_no_version_is_asked():
    for path in Path(jaxlqr.__file__).parent.rglob("*.py"):
        assert not [name for name in imported(path) if name.startswith("jax._")], path
        names_a_program = path.name == "cache.py"
        assert "jax.__version__" not in path.read_text("utf-8") or names_a_program, path
