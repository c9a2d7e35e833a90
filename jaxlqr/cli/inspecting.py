"""The `check`, `devices` and `audit` commands."""

import collections
import math
from pathlib import Path
from typing import Any

from jaxlqr._base import limits
from jaxlqr._base.errors import InputError, printable, warn
from jaxlqr.cli import output, summaries, targets
from jaxlqr.controllers.contract.structure import least_excitation
from jaxlqr.engines.choice import engine_for
from jaxlqr.execution import workers
from jaxlqr.loop import preflight
from jaxlqr.plants.optimum import checked_optimum
from jaxlqr.plants.world import World
from jaxlqr.report.figures import write_figure
from jaxlqr.results.files import make_folder
from jaxlqr.theory import audit as audits
from jaxlqr.theory.advice import best_entries
from jaxlqr.theory.bounds import regret_bound
from jaxlqr.theory.diagnosis import diagnose_controllers, diagnose_plant
from jaxlqr.theory.perturbation import ALGORITHMS


def check(target: targets.Target) -> None:
    """Print a diagnosis, and fail if a run would be refused."""
    plant = target.plant()
    findings = diagnose_plant(plant)
    pairs: list[Any] = []
    has_learners = target.is_study or all(f.subject != "the learners" for f in findings)
    if has_learners and not any(finding.fatal for finding in findings):
        study = target._replace(units=target.units or (None if target.is_study else "given")).study(
            plant
        )
        findings += diagnose_controllers(plant, study.controllers)
        method = study.settings.get("method", "step")
        pairs = [(method, plant, c) for c in study.controllers.values() if isinstance(plant, World)]
    output.table(
        ["", ""],
        [(printable(f.subject), f.text) for f in findings if f.subject != "units"],
        numbers=False,
    )
    for finding in findings:
        if finding.subject == "units":
            warn(finding.text)
        if finding.fatal:
            raise InputError(f"{finding.subject}: {finding.text}")
    for pair in pairs:
        engine_for(*pair)


def devices() -> None:
    """Print the devices, and the threads that drive each."""
    slots = collections.Counter(workers.device_slots())
    memory = workers.free_memory(next(iter(slots)))
    output.table(
        ["device", "kind", "threads"],
        [(f"{d.platform}:{d.id}", d.device_kind, n) for d, n in slots.items()],
        numbers=False,
    )
    if memory is None:
        output.say(
            f"Runs use the CPU ({limits.cores()} cores), in chunks sized for its cache. For an "
            "NVIDIA GPU, install the cuda12 or the cuda13 extra."
        )
    else:
        output.say(
            f"Seeds are spread over these devices, in chunks sized from {memory / 2**30:.1f} GiB "
            "of free memory."
        )


def audit(target: targets.Target, algorithm: str | None, given: dict[str, Any]) -> None:
    """Audit one algorithm, or both, from the first K0 of the study."""
    study = target.study()
    preflight.check_plant(study.plant)
    K0 = next((c.K0 for c in study.controllers.values() if c.K0 is not None), None)
    for name in [algorithm] if algorithm else ALGORITHMS:
        if (
            not algorithm
            and name == "hint_a"
            and not least_excitation(checked_optimum(study.plant).K)
        ):
            output.say("hint_a: not audited. K*K*ᵀ is singular, so its theorem does not apply.")
            continue
        claims, c, practical, notes = audits.audit(study.plant, K0, name, **given)
        output.say(
            f"{name}, with {'practical' if practical else 'its own'} constants, to T = "
            f"{c.horizon:.3g}"
        )
        values = {
            "C₀": c.C0,
            "ε₀": c.epsilon0,
            "k": c.k,
            "ℓ": c.ell,
            "x_b": c.x_b,
            "λ": c.ridge,
            "p": c.p,
            "τ₁": c.tau1,
            "μ₁": c.mu1,
            "bound": regret_bound(c),
        }
        output.say(
            "Theorem: "
            + ", ".join(
                f"{key} = {value:.3g}" for key, value in values.items() if value is not None
            )
        )
        for note in notes:
            output.say(note)
        rows = [
            (claim, output.share(held), *map(output.number, slacks))
            for claim, held, *slacks in claims.itertuples()
        ]
        output.table(["claim", "held on", "least slack", "median slack"], rows)
    output.say("Slack is the allowed value over the seen one: a claim holds from 1 up.")


def advise(target: targets.Target, count: int | None, out: Path) -> None:
    """Print the entries worth knowing, and write them with their picture."""
    plant = target.plant()
    found = best_entries(plant, plant.n * (plant.m + 1) if count is None else count)
    rows = [
        (
            f"{rank}. {row.Index}",
            *(
                (output.number(row.c), f"{row.conditioning:.2g}")
                if row.c < math.inf
                else ("not log T", "")
            ),
        )
        for rank, row in enumerate(found.table.itertuples(), 1)
    ]
    output.table(["know exactly", "c, in c·log T", "conditioning"], rows)
    search = (
        "Every set of this size was tried" if found.exhaustive else "The set is a greedy choice"
    )
    output.say(f"{search}. The order within it is greedy. Indices count from 0.")
    make_folder(out)
    summaries.write_csv(found.table, out / "advice.csv")
    write_figure(found.plot(), out / "advice.png")
    output.say(f"Wrote advice.csv and advice.png to {out}")
