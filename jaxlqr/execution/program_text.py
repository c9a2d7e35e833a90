"""The text of the program that a cell runs, by which another process or a folder can know it."""

import dataclasses
from typing import Any

import jax
import numpy as np

from jaxlqr._base import devices, user_code
from jaxlqr._base.errors import InputError
from jaxlqr._compile.programs import digest_of_text
from jaxlqr._kernels.lanes import precise, trace_settings
from jaxlqr.controllers import Controller
from jaxlqr.engines.environment import Timeline
from jaxlqr.engines.general import Scanning
from jaxlqr.execution.cell import Cell, ProgramText
from jaxlqr.loop import run as loop
from jaxlqr.loop import traced
from jaxlqr.loop.plan import Plan
from jaxlqr.loop.probes import pseudo_regret_only


@precise
def _one_seed(timeline: Timeline, controller: Controller, key: jax.Array, plan: Plan) -> Any:
    run = loop.begin(timeline.at(1), controller, key)
    return traced.play(
        pseudo_regret_only, 1, Scanning(careful=False), timeline, controller, run, plan
    )


def _text(cell: Cell) -> ProgramText:
    """Cells that differ only in their numbers have one program, which is lowered once."""
    assert cell.scope
    fixed = cell.timeline, cell.controller
    fixed = jax.tree.map(lambda each: each[0], fixed) if cell.each else fixed
    leaves, structure = jax.tree.flatten(fixed)
    key = ProgramText, structure, *map(np.shape, leaves)
    if key not in cell.scope.kept:
        segment = Plan(*(part[:1] for part in cell.plan))
        x64 = cell.settings.precision == "float64"
        # A CPU's text is the same for a client and for a worker that has a GPU.
        with user_code.within(cell.scope), jax.enable_x64(x64), devices.on_the_cpu():
            digest = digest_of_text(_one_seed, *fixed, np.zeros(2, np.uint32), segment)
            cell.scope.kept[key] = ProgramText(
                digest, (devices.current().platform, trace_settings())
            )
    return cell.scope.kept[key]


def with_text(cell: Cell) -> Cell:
    """Return a cell that bears its program's text, if it holds a user's code."""
    return dataclasses.replace(cell, text=_text(cell)) if cell.scope else cell


def check_text(cell: Cell) -> None:
    """Refuse a cell from another process, if a user's code does something else in this one."""
    if cell.text is None or cell.scope is None or cell.text in cell.scope.kept:
        return
    here = _text(cell)
    if here.settings == cell.text.settings and here.digest != cell.text.digest:
        raise InputError(
            "A Dask worker has another version of your code than this process has. Restart "
            "the workers with client.restart(), or give them the same files."
        )
    cell.scope.kept[cell.text] = True
