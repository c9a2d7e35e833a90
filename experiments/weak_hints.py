"""3. How weak may a hint be? 1−γ decays as τ^−a, and ‖E‖ as τ^−b."""

import jax
import numpy as np
from harness import Options, launch, panels

import jaxlqr
from jaxlqr import controllers, hints, plants

POWERS = [0.0, 0.125, 0.25, 0.375, 0.5, 0.625, 0.75, 1.0]


def fading(query: hints.Query, power: jax.Array) -> jax.Array:
    """The default hint, plus an error of norm 0.1 (τ₁/τ)^power."""
    error = 0.1 * (query.first_time / query.time) ** power * query.direction()
    return query.move(0.25**query.epoch) + error


def experiment(options: Options) -> None:
    plant, powers = plants.load("laplacian"), np.array(POWERS)
    figure, row = panels(2)
    cases = [
        ("a, for 1−γ = (4τ/τ₁)^−a", hints.geometric(), "decay", 4.0**-powers, 0.5 - powers),
        ("b, for ‖E‖ = 0.1 (τ/τ₁)^−b", hints.custom(fading, 0.5), "params", powers, 1 - 2 * powers),
    ]
    for axes, (label, hint, name, values, predicted) in zip(row, cases, strict=True):
        controller = controllers.hint_b(plants.timid_gain(plant), hint=hint)
        sweep = {f"controller.hint.{name}": values}
        table = jaxlqr.summarize(
            jaxlqr.simulate(
                plant, controller, 1e15, options.pick(2048, 256), method="leap", sweep=sweep
            )
        )
        print(
            label,
            table.assign(power=powers)[
                ["power", "exponent", "exponent_stderr", "mean", "stderr", "ok"]
            ].to_string(index=False),
            sep="\n",
        )
        axes.errorbar(
            powers,
            table.exponent,
            table.exponent_stderr,
            linestyle="",
            label="measured at T = 1e15",
        )
        axes.plot(powers, np.maximum(predicted, 0), "--", marker="", label="predicted limit")
        axes.set(xlabel=label, ylabel="growth exponent")
    row[0].legend()
    options.save(figure, "weak_hints")


if __name__ == "__main__":
    launch(experiment)
