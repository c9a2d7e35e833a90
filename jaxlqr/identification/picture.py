"""The fit beside the data."""

import os

import numpy as np
from matplotlib.figure import Figure

from jaxlqr.linalg.modes import spectral_radius
from jaxlqr.plants.problem import Plant
from jaxlqr.readers.logs.steps import Log, OperatingPoint
from jaxlqr.report.figures import new_figure, plain, styles, write_figure

_MOST_STEPS = 3000  # more could not be told apart on a page
_MOST_STATES = 8  # each has a panel
_MOST_GROWTH = 3.0  # an unstable model is set back to the data before it has grown by this


def _simulated(plant: Plant, log: Log, point: OperatingPoint, steps: int) -> np.ndarray:
    """Run the model on the logged inputs alone. It starts from the data after each gap."""
    growth = np.log(max(spectral_radius(plant.A), 1 + 1e-12))
    reach = max(int(min(np.log(_MOST_GROWTH) / growth, steps)), 1)
    states = np.empty((steps, plant.n))
    x = np.zeros(plant.n)
    for t in range(steps):
        if not log.continues[t] or t % reach == 0:
            x = log.x[t] - point.x
        states[t] = x = plant.A @ x + plant.B @ (log.u[t] - point.u)
    return states + point.x


def draw_fit(
    plant: Plant,
    log: Log,
    point: OperatingPoint,
    residuals: np.ndarray,
    path: str | os.PathLike[str] | None,
) -> Figure:
    """Draw each state with the model's answer to the inputs, its residuals, and the inputs."""
    steps = min(len(log), _MOST_STEPS)
    shown = min(plant.n, _MOST_STATES)
    figure = new_figure(11, 2.0 * (shown + 1))
    grid = figure.subplots(shown + 1, 2, sharex=True, squeeze=False, width_ratios=[2, 1])
    simulated = _simulated(plant, log, point, steps)
    for k, (states, errors) in enumerate(grid[:-1]):
        states.plot(log.next_x[:steps, k], color="0.55", linewidth=1, label="log")
        states.plot(simulated[:, k], color="#D55E00", label="model, from the inputs alone")
        states.set_ylabel(plain(log.states[k]))
        errors.plot(residuals[:steps, k], color="#0072B2", linewidth=0.6)
    inputs, blank = grid[-1]
    lines = [
        inputs.plot(u, color=s["color"])[0] for u, s in zip(log.u[:steps].T, styles(), strict=False)
    ]
    legend = inputs.legend(lines, ["-"] * len(lines), frameon=False, ncols=4)
    for text, name in zip(legend.get_texts(), log.inputs, strict=True):
        text.set_text(plain(name))
    inputs.set(
        xlabel="whole steps" + f", the first {steps:,}" * (steps < len(log)), ylabel="inputs"
    )
    blank.set_axis_off()
    grid[-2, 1].tick_params(labelbottom=True)
    figure.legend(*grid[0, 0].get_legend_handles_labels(), loc="outside lower right", frameon=False)
    grid[0, 0].set_title("The fit beside the data")
    grid[0, 1].set_title("Error of one step's prediction")
    if path is not None:
        write_figure(figure, path)
    return figure
