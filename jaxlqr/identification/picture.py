"""The fit beside the data."""

import os
import textwrap

import numpy as np
from matplotlib.figure import Figure

from jaxlqr.plants.problem import Plant
from jaxlqr.predictors.logged.filtering import free_reach
from jaxlqr.readers.logs.steps import Log, OperatingPoint
from jaxlqr.report.figures import new_figure, plain, styles, write_figure

_MOST_STEPS = 3000  # more could not be told apart on a page
_MOST_STATES = 8  # each has a panel
_LABEL = 18  # characters in a line


def _simulated(plant: Plant, log: Log, point: OperatingPoint, steps: int) -> np.ndarray:
    """Run the model on the logged inputs alone. It starts from the data after each gap."""
    reach = free_reach(plant.A, steps)
    states = np.empty((steps, plant.n))
    x = np.zeros(plant.n)
    for t in range(steps):
        if not log.continues[t] or t % reach == 0:
            x = log.x[t] - point.x
        states[t] = x = plant.A @ x + plant.B @ (log.u[t] - point.u)
    return states + point.x


def _beside_data(log: Log, simulated: np.ndarray, way: str) -> tuple[Figure, np.ndarray]:
    """Return a figure whose left column has the model beside the data, and then the inputs."""
    steps, shown = len(simulated), min(len(log.states), _MOST_STATES)
    figure = new_figure(11, 2.0 * (shown + 1))
    grid = figure.subplots(shown + 1, 2, sharex="col", squeeze=False, width_ratios=[2, 1])
    for k, states in enumerate(grid[:-1, 0]):
        states.plot(log.next_x[:steps, k], color="0.55", linewidth=1, label="log")
        states.plot(simulated[:, k], color="#D55E00", label=f"model, {way}")
        states.set_ylabel("\n".join(map(plain, textwrap.wrap(log.states[k], _LABEL))))
    inputs, blank = grid[-1]
    lines = [
        inputs.plot(u, color=s["color"])[0] for u, s in zip(log.u[:steps].T, styles(), strict=False)
    ]
    legend = blank.legend(
        lines, ["-"] * len(lines), frameon=False, ncols=-(-len(lines) // 6), loc="center left"
    )
    for text, name in zip(legend.get_texts(), log.inputs, strict=True):
        text.set_text(plain(name))
    inputs.set(
        xlabel="whole steps" + f", the first {steps:,}" * (steps < len(log)), ylabel="inputs"
    )
    blank.set_axis_off()
    grid[0, 0].set_title("The fit beside the data")
    return figure, grid


def _finished(figure: Figure, grid: np.ndarray, path: str | os.PathLike[str] | None) -> Figure:
    grid[-2, 1].tick_params(labelbottom=True)
    figure.legend(*grid[0, 0].get_legend_handles_labels(), loc="outside lower right", frameon=False)
    if path is not None:
        write_figure(figure, path)
    return figure


def draw_fit(
    plant: Plant,
    log: Log,
    point: OperatingPoint,
    residuals: np.ndarray,
    path: str | os.PathLike[str] | None,
) -> Figure:
    """Draw each state with the model's answer to the inputs, its residuals, and the inputs."""
    steps = min(len(log), _MOST_STEPS)
    figure, grid = _beside_data(log, _simulated(plant, log, point, steps), "from the inputs alone")
    for k, errors in enumerate(grid[:-1, 1]):
        errors.plot(residuals[:steps, k], color="#0072B2", linewidth=0.6)
    grid[0, 1].set_title("Error of one step's prediction")
    return _finished(figure, grid, path)


def draw_outputs(
    log: Log,
    free: np.ndarray,
    reach: int | None,
    response: tuple[np.ndarray, ...],
    path: str | os.PathLike[str] | None,
) -> Figure:
    """Draw each output with the model's answer to the inputs, and its answer to a step of each."""
    way = f"{reach} steps at a time" if reach else "from the inputs alone"
    figure, grid = _beside_data(log, free[:_MOST_STEPS], way)
    steps = np.arange(len(response[0]) + 1)
    value, low, high = (np.pad(part, ((1, 0), (0, 0), (0, 0))) for part in response)
    for k, axes in enumerate(grid[:-1, 1]):
        for j, style in zip(range(len(log.inputs)), styles(), strict=False):
            if np.isfinite(low[:, k, j]).all():
                colour = style["color"]
                axes.plot(steps, value[:, k, j], color=colour)
                band = steps, low[:, k, j], high[:, k, j]
                axes.fill_between(*band, color=colour, alpha=0.25, linewidth=0, gid="band")
    grid[0, 1].set_title("Step response, with its 95% band")
    grid[-2, 1].set_xlabel("steps after an input rose by one")
    return _finished(figure, grid, path)
