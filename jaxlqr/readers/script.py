"""MATLAB scripts that assign literals. Nothing is evaluated.

A variable is read only if the script assigns it once, as a literal, and computes nothing from it.
Otherwise the plant that the script means may not be the literal, and the line is named.
"""

import re
from collections.abc import Iterator
from typing import Any

from jaxlqr._base.errors import InputError
from jaxlqr.readers.delimited import Expected, parse_matrix
from jaxlqr.readers.variables import Variable, Variables, held, refusal

_TOKEN = re.compile(
    r"(?P<skip>^[ \t]*[%#]\{[ \t]*\n(?s:.*?)(?:^[ \t]*[%#]\}[ \t]*$|\Z)|[%#].*|\.\.\..*\n)"
    r"|(?P<text>(?<![\w\])}.'])'(?:[^'\n]|'')*'|\"[^\"\n]*\")|[\w +*/=-]+|(?s:.)",
    re.M,
)
_ASSIGNMENT = re.compile(r"([^=]*?[^=<>~!])=(?!=)(.*)", re.S)
_NAME = re.compile(r"(?<![\w.])[A-Za-z]\w*(?:\.[A-Za-z]\w*)*")
_OPENERS = {"if", "for", "parfor", "while", "switch", "try"}
_HARMLESS = {"clc", "close", "format", "figure", "hold", "grid", "pkg", "warning", "save", "else"}
_LOADERS = {"load", "run", "eval", "evalin", "evalc", "assignin", "source", "clear", "clearvars"}


def _statements(text: str) -> Iterator[tuple[int, str]]:
    """Yield each statement without its comments and strings, and the line on which it begins."""
    line = 1
    depth = 0
    first = 0
    parts = list[str]()
    for token in _TOKEN.finditer(text + "\n"):
        word = " " if token["skip"] else "''" if token["text"] else token[0]
        depth = max(depth + (word in "([{") - (word in ")]}"), 0)
        if depth == 0 and word in ";,\n":
            if first:
                yield first, "".join(parts).strip()
            first = 0
            parts = []
        else:
            first = first or line * (not word.isspace())
            parts.append(word)
        line += token[0].count("\n")
    if first:
        raise InputError(f"line {first} opens a bracket that is never closed.")


def _literal(source: str) -> Any:
    """Return the numbers of a literal, or say why it is none."""
    if source in ("true", "false"):
        return source == "true"
    body = source.removesuffix("'").removesuffix(".") if source.endswith(("]'", "].'")) else source
    if body.count("[") > 1:  # [[1 2]; [3 4]] stacks its parts, and [[1 2] [3 4]] would not
        body = re.sub(r"\]\s*[;\n]\s*\[", ";", body[1:-1].strip())
    if not re.fullmatch(r"\[[^\[\]]*\]|[^\s\[\]]+", body):
        raise InputError("it is an expression")
    numbers = parse_matrix(f"[{body.strip('[]')}]", Expected())
    return numbers.T if source.endswith("'") else numbers


def _nested(flat: Variables) -> Variables:
    """Gather sys.A and sys.B into a struct."""
    found = {name: item for name, item in flat.items() if "." not in name}
    for root in {name.partition(".")[0] for name in flat if "." in name}:
        inner = {k.partition(".")[2]: v for k, v in flat.items() if k.startswith(f"{root}.")}
        found[root] = Variable(lambda _, inner=inner: inner, True)  # type: ignore[misc]
    return found


def variables(text: str) -> Variables:
    """Return the variables that a script assigns."""
    found: Variables = {}
    sound: dict[str, bool] = {}  # the literals so far, and whether each is a matrix
    blocks = 0

    def spoil(name: str, line: int, statement: str, verb: str) -> None:
        if name in sound or name not in found:
            sound.pop(name, None)
            found[name] = refusal(
                InputError(
                    f"line {line} {verb} {name}: {' '.join(statement.split())[:60]!r}. Only "
                    "literals are read, and nothing is evaluated. Run the script, and save the "
                    "matrices to a .mat file."
                )
            )

    for line, statement in _statements(text):
        word = re.split(r"\W", statement)[0]
        if word in _OPENERS or word == "return" or (word == "function" and found):
            blocks += 1 if word in _OPENERS else 10**6
        blocks -= bool(blocks and re.fullmatch("end(if|for|while|switch|_try_catch)?", statement))
        parts = _ASSIGNMENT.fullmatch(re.sub(r"^(for|else|try)\b\s*", "", statement))
        if word == "function" or (word.startswith("end") and not parts):
            continue
        if not parts:
            is_script = word == statement and word not in {*_HARMLESS, *_OPENERS, *found, "return"}
            for name in list(sound) if word in _LOADERS or is_script else ():
                if (
                    not word.startswith("clear")
                    or {name, "all"} & {*statement.split()[1:]}
                    or is_script
                ):
                    spoil(name, line, statement, "may change")
            continue
        left = parts[1].strip()
        right = parts[2].strip()
        if _NAME.fullmatch(left) and left not in found and not blocks:
            try:
                found[left] = held(left, _literal(right))
                sound[left] = right.startswith("[") or left.rpartition(".")[2] in "ABQR"
                continue
            except InputError:
                pass
        targets = _NAME.findall(left)[: None if left.startswith("[") else 1]
        for name in {*targets, *(k for k in sound if k.partition(".")[0] in targets)}:
            spoil(name, line, statement, "changes" if name in found else "computes")
        for name in set(_NAME.findall(right)):
            if sound.get(name):
                spoil(name, line, statement, "computes with")
    return _nested(found)
