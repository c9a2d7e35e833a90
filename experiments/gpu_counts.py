"""Count the launches, waits and bytes of programs compiled for an A100. These are not speeds.

It needs no GPU, but it needs the public tool ../shared/tools/gpu_program.py, and what that names.
"""

import re
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Any

sys.path.append(str(Path(__file__).parents[2] / "shared" / "tools"))

import gpu_program
import jax
import numpy as np

import jaxlqr
from jaxlqr import controllers
from jaxlqr.engines.stepping import accelerator, small

SEEDS = 4096


def loops(region: Any, within: str) -> Iterator[Any]:
    """Yield the innermost loops of unknown length whose name has this pattern."""
    inner = [loop for child in region.children for loop in loops(child, within)]
    is_one = (
        region.kind == "while" and region.trips is None and bool(re.search(within, region.source))
    )
    yield from inner or [region] * is_one


def count(name: str, n: int, kind: str, *, gradient: bool = False, method: str = "step") -> None:
    A = 1.01 * np.eye(n) + 0.01 * (np.eye(n, k=1) + np.eye(n, k=-1))
    plant = jaxlqr.Plant(A, np.eye(n), 10.0, 1.0)
    controller = getattr(controllers, kind)(jaxlqr.plants.timid_gain(plant))

    def regret(*pair: Any) -> Any:
        return jaxlqr.expected_regret(*pair, 10**5, SEEDS, method=method)

    function = jax.grad(regret) if gradient else regret
    program = gpu_program.parse(gpu_program.compile_for_a100(function, plant, controller))
    launches, waits, *_ = gpu_program.cost(program)
    print(f"{name}: {launches:,.0f} launches and {waits:.0f} waits, with each open loop run once")
    for loop in loops(program, "step|pull_back"):
        launches, waits, read, written = gpu_program.cost(loop)
        in_turn = any(child.trips == small.BLOCK for child in loop.children)
        label, steps = ("in turn", small.BLOCK) if in_turn else ("a block loop", accelerator.BLOCK)
        print(
            f"    {label}: {launches / steps:.2f} launches a step, {waits:.0f} waits in "
            f"{steps} steps, {(read + written) / steps / SEEDS:,.0f} bytes a seed and step",
            flush=True,
        )


CASES = {
    "hint_b": lambda name: count(name, 3, "hint_b"),
    "certainty_equivalent": lambda name: count(name, 3, "certainty_equivalent"),
    "large": lambda name: count(name, 8, "hint_b"),
    "gradient": lambda name: count(name, 3, "hint_b", gradient=True),
    "leap": lambda name: count(name, 3, "hint_b", method="leap"),
}

if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    print("Each step has two loops: the dearer one draws exploration too.")
    print("A third goes in turn, and runs only for seeds whose powers swell.")
    for case in sys.argv[1:] or CASES:
        CASES[case](case)
