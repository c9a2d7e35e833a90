"""The `risk` and `warmup` commands."""

from typing import Any

from jaxlqr.cli import output
from jaxlqr.cli.targets import problem
from jaxlqr.rare_events.risk import abort_risk
from jaxlqr.rare_events.warmup import choose_warmup
from jaxlqr.study.study import Study

_USED = "horizon", "seed"


def risk(study: Study, name: str | None, client: Any) -> None:
    """Print the chance of an abort, and the regret that it adds."""
    found = abort_risk(**problem(study, name, _USED), client=client)
    rows = [
        (label, "under " * (found.kind == "bound") + f"{value:.2g}", f"{low:.2g} to {high:.2g}")
        for label, value, (low, high) in (
            ("chance of an abort", found.probability, found.probability_interval),
            ("regret that it adds", found.regret, found.regret_interval),
        )
    ]
    output.table([f"T = {study.settings['horizon']:.3g}", "estimate", "95% interval"], rows)
    output.say(found.note)


def warmup(study: Study, name: str | None, client: Any) -> None:
    """Print expected regret for each warm-up, and the best."""
    found = choose_warmup(**problem(study, name, _USED), client=client)
    rows = [
        (
            f"{row.Index:,}",
            output.number(row.regret),
            f"{row.low:.3g} to {row.high:.3g}",
            output.number(row.without_aborts),
            "under " * (row.kind == "bound") + f"{row.probability:.2g}",
        )
        for row in found.curve.itertuples()
    ]
    output.table(["warm-up", "regret", "95% interval", "without aborts", "aborts"], rows)
    output.say(f"Best: warmup = {found.warmup}, for an expected regret of {found.regret:.3g}.")
