"""The `identify` command."""

import json
import warnings
from pathlib import Path
from typing import Any

import numpy as np

from jaxlqr import controllers
from jaxlqr._base.errors import InputError, ResultWarning, printable
from jaxlqr._base.types import Matrix
from jaxlqr.cli import output
from jaxlqr.controllers.outputs.options import MOST_ORDER
from jaxlqr.identification.identify import Identification, identify
from jaxlqr.identification.outputs import OutputIdentification
from jaxlqr.plants.outputs import OUTPUT_MATRICES
from jaxlqr.readers.logs.reading import read_log
from jaxlqr.readers.logs.steps import Log, of_outputs
from jaxlqr.results.files import atomic

Fit = Identification | OutputIdentification

_STUDY = """\
# A jaxlqr study of the plant that was fitted to a log. Run it with: jaxlqr run THIS_FILE
{report}
format_version = 1

horizon = 1e9
seeds = 256
method = "leap"

# {measured} and u are measured from the operating point above. Set Q and R to what they cost you.
[plant]
{matrices}

{controllers}"""

_ON_STATES = """\
[learners]
start = "safe"

[controllers."B hint"]
kind = "hint_b"

[controllers."no hint"]
kind = "certainty_equivalent"
"""

_ON_OUTPUTS = """\
[controllers."hint"]
kind = "hint_response"

[controllers."no hint"]
kind = "lqg"
"""

_WITHOUT_LEARNERS = """\
# No learner takes this order. This is what the timid first controller costs over the best one.
[controllers."timid"]
kind = "fixed"
"""
_SURELY = 5.0  # standard errors of a lag-one correlation, which chance does not reach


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


def _is_learnable(fit: Fit) -> bool:
    """Say whether the learners take the fit's order."""
    if isinstance(fit, Identification):
        return True
    try:
        controllers.lqg(np.zeros((fit.plant.m, fit.plant.p)), fit.order)
    except InputError:
        return False
    return True


def _study_text(fit: Fit) -> str:
    """A column's name only ever stands in a comment, on one printable line."""

    def rows(matrix: Matrix) -> str:
        return "[\n" + "".join(f"  {json.dumps(row)},\n" for row in matrix.tolist()) + "]"

    plant = fit.plant
    more = OUTPUT_MATRICES if plant.output_plant else ()
    lines = [f"{key} = {rows(getattr(plant, key))}" for key in ("A", "B", "noise_cov", *more)]
    lines += [f"{key} = {np.diag(getattr(plant, key)).tolist()}" for key in "QR"]
    learners = _ON_OUTPUTS if _is_learnable(fit) else _WITHOUT_LEARNERS
    return _STUDY.format(
        report="\n".join(f"# {printable(line)}" for line in repr(fit).split("\n")),
        measured="y" if more else "x",
        matrices="\n".join(lines),
        controllers=learners if more else _ON_STATES,
    )


def _as_outputs(fit: Identification, log: Log, weights: dict[str, Any]) -> Fit:
    """Return a fit of outputs in place of one of states that is surely wrong, if there is one."""
    if not (np.abs(fit.lag_one) * np.sqrt(fit.log.continues.sum()) > _SURELY).any():
        return fit
    try:
        other = identify(of_outputs(log), **weights).fit
    except InputError as error:
        output.say(f"\nAs outputs, these columns cannot be fitted. {printable(str(error))}")
        return fit
    if len(other.unknown_inputs) > len(fit.unknown_inputs) or not _is_learnable(other):
        return fit
    output.say(
        "\nThat model of states does not hold, so the same columns are fitted as outputs, and the "
        "study is of this fit. For a study of the one above, give --keep-states.\n"
    )
    output.say(repr(other))
    return other  # type: ignore[no-any-return]


def run(
    logs: list[Path],
    columns: dict[str, Any],
    options: dict[str, Any],
    out: Path,
    *,
    force: bool,
    keep_states: bool,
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
        fit = identify(log, **options).fit
        output.say(repr(fit))
        if isinstance(fit, Identification) and not keep_states:
            fit = _as_outputs(fit, log, options)
    fit.plot(picture)
    if len(fit.unknown_inputs) == len(log.inputs):
        output.say(
            f"Wrote {picture}. With no B there is nothing to control, so no study is written."
        )
        return
    with atomic(out) as scratch:
        scratch.write_text(_study_text(fit), "utf-8")
    if not _is_learnable(fit):
        output.say(
            f"No learner takes the order {fit.plant.n}, so the study has none. For one that has, "
            f"give an --order of at most {MOST_ORDER}."
        )
    output.say(f"Wrote {out} and {picture}. Run the study with: jaxlqr run {out}")
