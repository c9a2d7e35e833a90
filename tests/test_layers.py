import ast
from pathlib import Path

import jaxlqr

LAYERS = [
    *("core", "linalg", "plants", "hints", "schedules", "controllers", "engine", "storage"),
    *(
        "online",
        "runner",
        "report",
        "gradients",
        "theory",
        "readers",
        "study",
        "protocols",
        "cli",
        "__main__",
    ),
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


def test_every_exported_name_exists_and_is_documented():
    manual = (Path(__file__).parents[1] / "docs" / "interface.md").read_text("utf-8")
    for module in (
        jaxlqr,
        jaxlqr.controllers,
        jaxlqr.hints,
        jaxlqr.schedules,
        jaxlqr.plants,
        jaxlqr.theory,
        jaxlqr.protocols,
    ):
        for name in module.__all__:
            assert getattr(module, name).__doc__ and f"`{name}" in manual, name
