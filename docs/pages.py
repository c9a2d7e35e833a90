"""An MkDocs hook. It adds the README as the first page, and a reference made of the docstrings."""

import inspect
import textwrap
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from mkdocs.structure.files import File, Files

import jaxlqr


def _reference(module: Any) -> Iterator[str]:
    members = {name: getattr(module, name) for name in module.__all__}
    yield f"## {module.__name__}"
    for name, member in members.items():
        if not inspect.ismodule(member):
            call = textwrap.fill(name + _signature(member), 96, subsequent_indent="    ")
            yield f"### {name}\n\n```text\n{call}\n\n{inspect.getdoc(member)}\n```"
    for member in filter(inspect.ismodule, members.values()):
        yield from _reference(member)


def _signature(member: Any) -> str:
    if isinstance(member, type) and issubclass(member, BaseException):
        return ""
    parameters = inspect.signature(member).parameters.values()
    return str(inspect.Signature([p.replace(annotation=p.empty) for p in parameters]))


def on_files(files: Files, config: Any) -> Files:
    """Add the two pages that have no file in docs/."""
    readme = (Path(__file__).parents[1] / "README.md").read_text("utf-8")
    pages = {
        "index.md": readme.replace("](docs/", "]("),
        "reference.md": "\n\n".join(["# Reference", *_reference(jaxlqr)]),
    }
    for name, content in pages.items():
        files.append(File.generated(config, name, content=content))
    return files
