"""The `sensitivity` and `tune` commands."""

from pathlib import Path
from typing import Any

import numpy as np
import optax

from jaxlqr._base.errors import InputError, unknown
from jaxlqr._base.node import POSITIVE
from jaxlqr.cli import output, summaries
from jaxlqr.cli.targets import problem
from jaxlqr.gradients import sensitivity as sensitivities
from jaxlqr.gradients import tuning
from jaxlqr.report.figures import write_figure
from jaxlqr.results.files import make_folder
from jaxlqr.simulation import tails
from jaxlqr.study.study import Study

_SHOWN = 20  # rows, which fill a screen
_USED = ("horizon", "seeds", "seed", "method")
_OPTIMIZERS = (
    "adabelief",
    "adadelta",
    "adagrad",
    "adam",
    "adamax",
    "adamw",
    "amsgrad",
    "lbfgs",
    "lion",
    "nadam",
    "novograd",
    "radam",
    "rmsprop",
    "rprop",
    "sgd",
    "yogi",
)


def _errors(study: Study) -> str:
    if tails.is_heavy(study.plant):
        return "no interval or standard error holds under this noise"
    return "± is one standard error"


def sensitivity(
    study: Study,
    name: str | None,
    parameters: list[str] | None,
    difference: float | None,
    out: Path,
    client: Any,
) -> None:
    """Print the ranked derivatives, and write them all with their heat maps."""
    make_folder(out)
    found = sensitivities.sensitivity(
        **problem(study, name, _USED),
        parameters=parameters or None,
        difference=difference,
        client=client,
    )
    header = ["parameter", "value", "gradient", "elasticity"]
    has_jumps = bool(found.table.jumps.any())
    header += ["from jumps"] * has_jumps
    rows = []
    for entry, row in found.table.head(_SHOWN).iterrows():
        rows.append(
            [
                entry,
                output.number(row.value),
                output.with_error(row.gradient, row.stderr),
                output.with_error(row.elasticity, row.elasticity_stderr),
            ]
        )
        if has_jumps:
            rows[-1].append(output.number(row.jumps))
        if difference:
            rows[-1] += [
                output.with_error(row.difference, row.difference_stderr),
                output.share(row.switched),
            ]
    regret = output.with_error(found.regret, found.regret_stderr)
    output.say(f"Expected regret {regret}; {_errors(study)}.")
    output.table(header + ["difference", "switched"] * bool(difference), rows)
    output.say(f"Seeds off the usual branch: {output.share(found.branching)}.")
    summaries.write_csv(found.table, out / "sensitivity.csv")
    output.say(f"Wrote all {len(found.table)} rows to {out / 'sensitivity.csv'}")
    if any(value.ndim == 2 for value in found.gradient.values()):
        write_figure(found.plot(), out / "sensitivity.png")
        output.say(f"Wrote heat maps to {out / 'sensitivity.png'}")


def optimizer(name: str | None, learning_rate: float | None) -> optax.GradientTransformation | None:
    """Return the named optimiser, or None for the default one."""
    if name is None and learning_rate is None:
        return None
    name = name or "adam"
    if name not in _OPTIMIZERS:
        raise unknown("optimizer", name, _OPTIMIZERS)
    if learning_rate is None:
        return optax.lbfgs() if name == "lbfgs" else getattr(optax, name)(0.1)
    return getattr(optax, name)(POSITIVE.check("--learning-rate", learning_rate))


def tune(study: Study, name: str | None, parameters: list[str], **options: Any) -> None:
    """Print the tuned values, and the regret before and after."""
    if not parameters:
        raise InputError(
            "Say what to tune, such as: --controller certainty_equivalent -p exploration"
        )
    found = tuning.tune(**problem(study, name, _USED), parameters=parameters, **options)
    rows = [
        (
            key,
            *(
                np.array2string(np.asarray(side[key]), precision=5, separator=", ")
                for side in (found.start, found.values)
            ),
        )
        for key in found.values
    ]
    rows.append(
        (
            "regret, on fresh seeds",
            output.with_error(*found.before),
            output.with_error(*found.after),
        )
    )
    output.table(["", "before", "after"], rows, numbers=False)
    output.say(f"Change: {output.with_error(*found.change)} (paired; {_errors(study)}).")
