"""The `identify` command."""

import json
import warnings
from pathlib import Path
from typing import Any

import numpy as np

from jaxlqr._base.errors import InputError, ResultWarning, printable
from jaxlqr._base.types import Matrix
from jaxlqr.cli import output
from jaxlqr.identification.identify import Identification, identify
from jaxlqr.readers.logs.reading import read_log
from jaxlqr.results.files import atomic

_STUDY = """\
# A jaxlqr study of the plant that was fitted to a log. Run it with: jaxlqr run THIS_FILE
{report}
format_version = 1

horizon = 1e9
seeds = 256
method = "leap"

# x and u are measured from the operating point above. Set Q and R to what they cost you.
[plant]
A = {A}
B = {B}
noise_cov = {noise}
Q = {Q}
R = {R}

[learners]
start = "safe"

[controllers."B hint"]
kind = "hint_b"

[controllers."no hint"]
kind = "certainty_equivalent"
"""


def names(options: list[str] | None) -> list[Any] | None:
    """Return the columns of a repeated option, each of which may list several with commas."""
    parts = [part.strip() for option in options or () for part in option.split(",")]
    return [int(part) if part.isdigit() else part for part in parts if part] or None


def periods(options: list[str] | None) -> dict[str, float] | None:
    """Return the periods of a repeated option such as heading=360."""
    found = {}
    for option in options or ():
        name, _, period = option.rpartition("=")
        try:
            found[name.strip()] = float(period)
        except ValueError:
            name = ""
        if not name:
            raise InputError(f"--wrap takes a state and its period, such as heading=360: {option}.")
    return found or None


def _study_text(fit: Identification) -> str:
    """A column's name only ever stands in a comment, on one printable line."""

    def rows(matrix: Matrix) -> str:
        return "[\n" + "".join(f"  {json.dumps(row)},\n" for row in matrix.tolist()) + "]"

    plant = fit.plant
    report = [f"# {printable(line)}" for line in repr(fit).split("\n")]
    return _STUDY.format(
        report="\n".join(report),
        A=rows(plant.A),
        B=rows(plant.B),
        noise=rows(plant.covariance),
        Q=np.diag(plant.Q).tolist(),
        R=np.diag(plant.R).tolist(),
    )


def run(
    logs: list[Path], columns: dict[str, Any], weights: dict[str, Any], out: Path, *, force: bool
) -> None:
    """Fit a plant, print the report, and write a study file and a picture."""
    picture = out.with_suffix(".png")
    if out.suffix.lower() != ".toml":
        raise InputError(f"The study file's name must end in .toml, but it is {out}.")
    for path in () if force else filter(Path.exists, (out, picture)):
        raise InputError(
            f"{path} exists. Choose another name with --out, or replace it with --force."
        )
    with warnings.catch_warnings(action="ignore", category=ResultWarning):  # the report has them
        log = read_log(logs, **columns)
        fit = identify(log, **weights).fit
    output.say(repr(fit))
    fit.plot(picture)
    if len(fit.unknown_inputs) == len(log.inputs):
        output.say(
            f"Wrote {picture}. With no B there is nothing to control, so no study is written."
        )
        return
    with atomic(out) as scratch:
        scratch.write_text(_study_text(fit), "utf-8")
    output.say(f"Wrote {out} and {picture}. Run the study with: jaxlqr run {out}")
