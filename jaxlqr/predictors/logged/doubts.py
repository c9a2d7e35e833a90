"""What a log of outputs could not tell, in words."""

import itertools
from collections.abc import Iterator

import numpy as np

from jaxlqr._base.errors import warn
from jaxlqr.linalg.modes import spectral_radius
from jaxlqr.predictors.logged.model import LogModel, model_of
from jaxlqr.readers.logs.steps import Log, counted

_SETTLING = 5.0  # time constants
_FEWEST_SHOWN, _MOST_SHOWN = 20, 2000  # steps of a response
_VAGUE = 0.25  # the relative error of a step response
_CLEAR = 4.0  # standard errors
_BETTER = 0.98  # a ratio of two predictions' squared errors
_TIE = 8.0  # of Schwarz's criterion


def horizon(model: LogModel) -> int:
    """Return the steps in which the plant settles, or in which it has plainly grown."""
    rate = np.log(max(spectral_radius(model.plant().A), 1e-3))
    steps = (_SETTLING if rate < 0 else 2) / max(abs(rate), 1e-9)
    longest = min(_MOST_SHOWN, len(model.log))
    return int(min(max(steps, _FEWEST_SHOWN if rate < 0 else 2) + model.estimate.order, longest))


def delays(model: LogModel) -> dict[str, int]:
    """Return the inputs whose first samples of response are within their errors of zero."""
    samples = itertools.islice(model.responses(), model.estimate.order)
    shows = np.array([(np.abs(h) > _CLEAR * np.linalg.norm(e, axis=0)).any(0) for h, e in samples])
    firsts = shows.argmax(0).tolist()
    return {name: steps for name, steps in zip(model.log.inputs, firsts, strict=True) if steps}


def _about_inputs(model: LogModel) -> Iterator[str]:
    log, p = model.log, model.p
    value, stderr = (
        np.square(part / model.spread[:p, None]).sum((0, 1))
        for part in model.step_response(horizon(model))
    )
    for k, name in enumerate(log.inputs):
        if not model.spread[p + k]:
            yield (
                f"The input {name} never moved: it stayed at {model.mean[p + k]:.6g}. There is no "
                "model of it, and its column of B is set to zero. Log again while it moves: from "
                "before a step of it, or better while it switches between two levels at random."
            )
        elif not model.used[p + k]:
            yield (
                f"The input {name} only followed the outputs or other inputs, as under feedback. "
                "There is no model of it: its column of B is set to zero, and the rest is the "
                "plant with that loop closed. Log again with a small random signal added to it, or "
                "to the setpoint."
            )
        elif model.excitation.richness[k] <= 2 * model.estimate.order + 2:
            yield (
                f"The input {name} holds only about "
                f"{counted(-(-int(model.excitation.richness[k]) // 2), 'sine')}, so the log tells "
                "the response at those frequencies alone. The order, the rest of the response and "
                "their errors are not to be trusted. Log again with steps of several lengths."
            )
        elif stderr[k] > _VAGUE**2 * value[k]:
            size = "is within its error of zero"
            if 4 * stderr[k] < value[k]:
                size = f"is known only to {np.sqrt(stderr[k] / value[k]):.0%}"
            yield (
                f"The response to the input {name} {size}. Move it more and for longer, by steps "
                "of several lengths."
            )
        if model.used[p + k] and model.excitation.is_direct[k]:
            yield (
                f"The input {name} moves with the outputs of its own row. That is sound if it was "
                "computed from them. But if it acted on them within that row, which an OutputPlant "
                "cannot do, B is wrong: move the inputs' columns up by one row."
            )
    if not model.used[p:].any():
        yield "B cannot be told from this log: no input moved on its own. Log again while they do."


def _about_predictions(model: LogModel) -> Iterator[str]:
    log, steps = model.log, np.isfinite(model.residuals[:, 0])
    ours = np.diag(model.noise)
    plain = {
        "its last sample": np.square(log.next_x - log.x)[steps].mean(0),
        "its mean": log.next_x[steps].var(0),
    }
    allowed = _BETTER - 2 * len(model.estimate.information) / model.residuals[steps].size
    for k, name in enumerate(log.states):
        for way in itertools.islice((way for way in plain if ours[k] > allowed * plain[way][k]), 1):
            yield (
                f"The model predicts {name} no better than {way} does, so it has learned next to "
                "nothing of that output. Check the columns, and log again with larger moves of "
                "the inputs, or with another step length."
            )


def _about_order(model: LogModel) -> Iterator[str]:
    estimate = model.estimate
    if not estimate.converged:
        yield (
            "The fit did not converge, so the model and its errors are not to be trusted. Try a "
            "lower order, or a longer log."
        )
    if not estimate.is_white:
        cause = "An input may be missing, or the plant may not be linear."
        if not model.is_chosen:
            cause = "The order may be too low. Without one, identify chooses it from the data."
        yield (
            f"The residuals are not white (p = {estimate.p_value:.1g}), so the errors are too "
            f"small. {cause}"
        )
    if estimate.is_blurred:
        yield (
            f"No model of order {estimate.order} predicts as well as the log allows. This one is "
            "fitted for its answer to the inputs, and its model of the noise is coarse."
        )
    higher = [one for one in model.tried if one.order > estimate.order]
    if model.is_chosen and not higher and not estimate.is_exact:
        yield (
            f"{estimate.order} is the highest order that is tried on this log, and a higher one "
            "may be better. Give the order, or log for longer."
        )
    if (
        model.is_chosen
        and higher
        and (rival := min(higher, key=lambda one: one.criterion)).criterion < _TIE
    ):
        yield (
            f"The order {rival.order} is nearly as likely, and the errors do not allow for that. "
            "Give that order to see its errors, or log for longer."
        )


def doubts(model: LogModel) -> list[str]:
    """Return a sentence for each doubt."""
    estimate, data = model.estimate, model.data
    found = [*model.screen.notes, *_about_inputs(model), *_about_predictions(model)]
    found += _about_order(model)
    radius = spectral_radius(model.plant().A)
    if abs(np.log(max(radius, 1e-3))) * len(data.z) < _SETTLING:
        found.append(
            f"The slowest pole, of size {radius:.6g}, hardly settles within the log, so what the "
            "plant does in the long run is a guess. Unless it is an integrator, log for longer."
        )
    shortest = estimate.errors.shortest(estimate.order)
    if short := int(data.lengths[data.lengths <= shortest].sum()):
        found.append(
            f"Not used: {counted(short, 'step')} in stretches of at most {shortest} "
            "steps, which are too short for this order."
        )
    return found


def checked_model(log: Log, order: int | None) -> LogModel:
    """Fit a log for a learner or a hint, and warn of each doubt."""
    model = model_of(log, order)
    for note in doubts(model):
        warn(note)
    return model
