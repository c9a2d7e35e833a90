"""Steps that the plant could not have made are left out, and a clean log loses none."""

import contextlib
import io

import numpy as np
import pandas as pd
import pytest
from conftest import SHARED
from rigs import assert_holds, driven, fitted, quietly, read, steps_of, tank
from typer.testing import CliRunner

import jaxlqr
from jaxlqr import InputError, ResultWarning, controllers, identify, read_log
from jaxlqr.cli.commands import app

TANK = tank()
ROWS = {
    "one": [100],
    "first": [0],
    "last": [199],
    "a few": [3, 60, 62, 140],
    "a burst": list(range(90, 110)),
    "at the start": list(range(12)),
    "for good": list(range(80, 200)),
}


def filled(table, column, rows, value):
    table = table.copy()
    table.loc[rows, column] = value
    return table


def least_squares(steps):
    return np.linalg.lstsq(np.c_[steps[:, :2], np.ones(len(steps))], steps[:, 2])[0][:2]


@pytest.mark.parametrize("rows", ROWS)
@pytest.mark.parametrize("column", ["level", "valve"])
def test_a_filler_loses_the_steps_that_it_touches_and_no_other(column, rows):
    rows = np.array(ROWS[rows])
    lost = np.intersect1d(np.r_[rows, rows - (column == "level")], range(199))
    for value in -127, 0, 85, 9999, 65535, 9.9e37, -1.7e308:
        fit = fitted(filled(TANK, column, rows, value))
        assert_holds(fit.log, steps_of(TANK, lost))
        assert fit.log.outliers == len(fit.outliers) == len(lost)
        assert set(fit.outliers.row) <= set(rows) and set(fit.outliers.column) <= {column}
    model = np.r_[fit.plant.A[0], fit.plant.B[0]]
    np.testing.assert_allclose(model, least_squares(steps_of(TANK, lost)), rtol=1e-10)


def test_faults_are_found_in_a_long_log_of_several_states():
    generator = np.random.default_rng(0)
    u = generator.normal(size=(30_000, 2))
    A = [[0.9, 0.1, 0], [0, 0.8, 0.1], [0, 0, 1]]
    x = driven(A, [[1, 0], [0, 1], [0.2, 0]], u, 0.05 * generator.laplace(size=(30_000, 3)))
    x[5000, 0], x[9000:9004], x[20_000, 1:], u[25_000, 1] = 85, -999, 65535, 9999
    fit = quietly(identify, (x, u)).fit
    assert fit.log.outliers == 2 + 5 + 2 + 1
    assert set(fit.outliers.row) == {5000, *range(9000, 9004), 20_000, 25_000}


def test_a_sensor_that_sticks_and_spikes_of_every_size_are_left_out():
    fit = fitted(filled(TANK, "level", range(100, 130), TANK.level[99]))
    assert_holds(fit.log, steps_of(TANK, range(98, 130)))
    rows = np.arange(10, 190, 15)
    fit = fitted(filled(TANK, "level", rows, TANK.level[rows] + np.geomspace(1.5, 300, len(rows))))
    assert_holds(fit.log, steps_of(TANK, [*rows, *rows - 1]))


def test_a_last_line_that_was_cut_is_left_out():
    text = TANK.to_csv(index=False)
    fit = fitted(io.StringIO(text[: text.rindex(",") + 2]))
    assert_holds(fit.log, steps_of(TANK, [198]))
    assert "at line 201" in str(fit)


def test_a_row_is_named_as_its_owner_would_find_it(tmp_path):
    table = filled(TANK, "level", 100, -127)
    csv, sheet, states, inputs = (tmp_path / k for k in ("a.csv", "b.xlsx", "x.csv", "u.csv"))
    lines = table[::-1].to_csv(index=False).splitlines()
    csv.write_text("\n".join(["Rig 4", "", *lines[:20], "# refilled", *lines[20:]]))
    table.to_excel(sheet, index=False, startrow=3)
    TANK[["time", "level"]].to_csv(states, index=False)
    filled(TANK, "valve", 100, 9999)[["time", "valve"]][10:].to_csv(inputs, index=False)
    assert "-127" in csv.read_text().splitlines()[104 - 1]
    for source, phrase in [
        (csv, f"level reads -127 at line 104 of {csv}"),
        ([TANK, sheet], f"level reads -127 at row 105 of {sheet}"),
        ((states, inputs), f"valve reads 9999 at line 92 of {inputs}"),
        ([TANK, table[50:]], "level reads -127 at row 50 (counting from 0) of run 1"),
    ]:
        assert phrase in str(fitted(source))


def test_every_entry_point_leaves_out_or_keeps_the_same_steps(tmp_path):
    table = filled(TANK, "level", 100, -127)
    table.to_csv(path := tmp_path / "rig.csv", index=False)
    study = tmp_path / "study.toml"
    for keep, lost in (False, [99, 100]), (True, []):
        A = least_squares(steps_of(table, lost))[0]
        assert pytest.approx(A) == quietly(identify, read(path), keep_outliers=keep).A
        assert pytest.approx(A) == fitted(path, keep_outliers=keep).plant.A
        source = '{ file = "rig.csv", states = "level", inputs = "valve", keep_outliers = %s }'
        source %= str(keep).lower()
        study.write_text(f"[plant]\nlog = {source}\n[learners]\ndata = {source}")
        found = quietly(jaxlqr.read_study, study)
        assert pytest.approx(A) == found.plant.A
        assert found.controllers["B hint"].data.steps == 199 - len(lost)
        flags = ["--states", "level", "--inputs", "valve", "--force", *["--keep-outliers"] * keep]
        done = CliRunner().invoke(app, ["identify", str(path), "--out", str(study), *flags])
        assert f"{A:.6g}" in done.output and ("102" in done.output.split()) != keep
    with pytest.raises(InputError, match="keep_outliers must be true or false"):
        read(path, keep_outliers="no")


def test_a_learner_is_warned_of_what_its_data_lost():
    table = filled(TANK - [0, 50, 20], "level", 100, -127)
    with pytest.warns(ResultWarning, match="Left out 2 steps.*row 100 .*keep_outliers"):
        data = controllers.greedy(0, data=(table.level.values, table.valve.values)).data
    steps = steps_of(table, [99, 100])
    np.testing.assert_allclose(data.next_z[0], steps[:, 2] @ steps[:, :2])


def random_log(generator, rows, n, m, *, noise="laplace", size=0.1, radius=0.9, start=0.0):
    A = generator.normal(size=(n, n))
    A *= radius / np.abs(np.linalg.eigvals(A)).max()
    u = generator.normal(size=(rows, m))
    w = size * getattr(generator, noise)(size=(rows, n))
    return driven(A, generator.normal(size=(n, m)), u, w, start), u


@pytest.mark.parametrize("noise", ["normal", "laplace"])
def test_at_most_one_clean_log_in_a_hundred_loses_a_step(noise):
    generator = np.random.default_rng(0)
    shapes = [(12, 1, 1), (25, 2, 1), (60, 4, 2), (200, 1, 1), (400, 3, 2)] * 40 + [
        (3000, 2, 1)
    ] * 4
    fits = [quietly(identify, random_log(generator, *shape, noise=noise)).fit for shape in shapes]
    assert np.mean([fit.log.outliers > 0 for fit in fits]) <= 0.01


def in_digits(x, digits):
    return np.char.mod(f"%.{digits}g", x).astype(float)


CLEAN = {
    "a coarse sensor": ({}, lambda x: np.round(x / x.std(0)) * x.std(0)),
    "no noise": ({"size": 0}, lambda x: x),
    "no noise, in float32": ({"size": 0}, np.float32),
    "unstable": ({"radius": 1.05}, lambda x: x),
    "unstable, in six digits": ({"radius": 1.05}, lambda x: in_digits(x, 6)),
    "from far away": ({"start": 1e4, "radius": 0.3}, lambda x: x),
    "tiny": ({}, lambda x: 1e-12 * x),
    "far from zero": ({}, lambda x: x + 1e9),
}


@pytest.mark.parametrize("name", CLEAN)
def test_an_unusual_clean_log_keeps_every_step(name):
    options, written = CLEAN[name]
    for seed in range(5):
        x, u = random_log(np.random.default_rng(seed), 400, 1, 2, **options)
        assert len(quietly(identify, (written(x), u)).fit.log) == 399


@pytest.mark.parametrize("inputs", [np.arange(300) > 250, 50 * (np.arange(300) == 100)])
@pytest.mark.parametrize("sensor", [0, 0.01])
def test_a_plant_that_mostly_rests_keeps_the_steps_in_which_it_moves(inputs, sensor):
    x = driven(0.5, 1, inputs, 0) + sensor * np.random.default_rng(0).normal(size=(300, 1))
    assert len(quietly(identify, (x, 1.0 * inputs)).fit.log) == 299


@pytest.mark.parametrize(
    ("name", "states", "inputs"),
    [
        *(
            (f"tclab_{k}.csv", ["T1", "T2"], ["Q1", "Q2"])
            for k in ("sine", "step", "sine_with_gaps")
        ),
        ("tclab_two_heaters.txt", [3, 4], [1, 2]),
        ("dcmotor_prbs.csv", "y", "u"),
        ("mirror_100mV.npz", "y", "u"),
    ],
)
def test_a_real_clean_log_keeps_every_step(name, states, inputs, shared):
    fit = fitted(SHARED / "files" / name, states, inputs)
    assert fit.log.outliers == 0 and "jumps" not in str(fit)


@pytest.mark.parametrize(("column", "row"), [("T1", 400), ("T2", 400), ("T1", 0), ("T2", 900)])
def test_one_bad_cell_in_a_real_log_leaves_its_fit(column, row, shared):
    table = pd.read_csv(SHARED / "files" / "tclab_sine.csv")
    clean, fit = (
        fitted(io.StringIO(one.to_csv(index=False)), ["T1", "T2"], ["Q1", "Q2"])
        for one in (table, filled(table, column, row, -127))
    )
    np.testing.assert_array_less(np.abs(fit.plant.A - clean.plant.A), clean.A_stderr)
    np.testing.assert_array_less(np.abs(fit.plant.B - clean.plant.B), clean.B_stderr)
    assert f"{column} reads -127 at line {row + 2}." in str(fit)


def wheel():
    generator = np.random.default_rng(0)
    volts = generator.normal(size=400) + 0.5
    noise = generator.normal(size=(400, 2)) * [0.002, 0.02]
    return driven([[1, 0.1], [0, 0.9]], [[0], [0.2]], volts, noise), volts


@pytest.mark.parametrize(
    ("period", "low"), [(2 * np.pi, -np.pi), (2 * np.pi, 0), (360, 0), (65536, 0)]
)
def test_wraps_are_named_and_can_be_undone(period, low):
    x, volts = wheel()
    unit = period / (2 * np.pi)
    angle = (unit * (x[:, 0] + 1) - low) % period + low
    table = {"angle": angle, "speed": x[:, 1], "volts": volts}
    fit = fitted(table, ["angle", "speed"], "volts")
    np.testing.assert_array_equal(
        fit.outliers.row, np.flatnonzero(np.diff(angle) < -period / 2) + 1
    )
    np.testing.assert_allclose(fit.plant.A[0] / [1, unit], [1, 0.1], atol=1e-3)
    assert f"wraps={{'angle': {period:.10g}}}" in str(fit)
    undone = fitted(table, ["angle", "speed"], "volts", wraps={"angle": period})
    np.testing.assert_allclose(np.diff(undone.log.x[:, 0]), unit * np.diff(x[:-1, 0]), atol=1e-8)


@pytest.mark.parametrize("period", [256, 8192, 65536])
def test_a_fast_counter_is_given_the_least_period_that_holds_it(period):
    generator = np.random.default_rng(0)
    valve = generator.normal(size=300)
    turns = np.cumsum(0.25 + 0.02 * np.roll(valve, 1) + 0.001 * generator.normal(size=300))
    assert f"--wrap level={period})" in str(fitted({"level": turns % 1 * period, "valve": valve}))


def test_a_plant_that_is_held_at_its_wrap_is_never_fitted_in_silence():
    table = TANK.assign(level=(TANK.level - 20) % 360)
    with pytest.raises(InputError, match=r"level jumps .*--wrap level=360"):
        fitted(table)
    A = least_squares(steps_of(TANK))[0]
    assert pytest.approx(A) == fitted(table, wraps={"level": 360}).plant.A
    for wraps, message in ({"lvl": 360}, "Did you mean"), ({"level": 0}, "period"), (360, "by its"):
        with pytest.raises(InputError, match=message):
            read(table, wraps=wraps)


@pytest.mark.parametrize("course", [0, 3, 8])
def test_a_heading_near_north_is_refused_or_fitted_rightly_and_its_wrap_is_named(course):
    for seed in range(10):
        generator = np.random.default_rng(seed)
        rudder = generator.normal(size=200)
        heading = course + driven(0.95, 1.5, rudder, 0.3 * generator.normal(size=(200, 1)))[:, 0]
        try:
            fit = fitted({"heading": heading % 360, "rudder": rudder}, "heading", "rudder")
        except InputError as error:
            assert "--wrap heading=360" in str(error)
        else:
            assert abs(fit.plant.A.item() - 0.95) < 5 * fit.A_stderr.item()
            assert ("--wrap heading=360" in str(fit)) == (heading.min() < 0)


def slow_tank(A, rows, seed, feedback=0.0):
    generator = np.random.default_rng(seed)
    valve = generator.normal(size=rows)
    level = driven(A + 0.1 * feedback, 0.1, valve, 0.02 * generator.normal(size=(rows, 1)))[:, 0]
    return pd.DataFrame({"level": level + 20, "valve": valve + feedback * level})


@pytest.mark.parametrize(("A", "feedback"), [(0.98, 0), (0.99, 0), (1.1, -3)])
@pytest.mark.parametrize("rows", [range(500, 520), range(500, 600), range(60), range(900, 1000)])
def test_an_unplugged_sensor_with_its_own_noise_makes_no_integrator(A, feedback, rows):
    for seed in range(3):
        table = slow_tank(A, 1000, seed, feedback)
        hum = 0.02 * np.random.default_rng(50).normal(size=len(rows))
        fit = fitted(filled(table, "level", rows, hum))
        lost = np.intersect1d([rows[0] - 1, *rows], range(999))
        assert_holds(fit.log, steps_of(table, lost))
        assert set(fit.outliers.row) <= set(rows)


def test_a_run_at_another_operating_point_loses_only_the_jump_to_it():
    for seed in range(5):
        higher = tank(100, seed + 5) + np.array([0, 20, 100])  # a steady state of the same plant
        table = pd.concat([tank(300, seed), higher], ignore_index=True).drop(columns="time")
        assert_holds(fitted(table).log, steps_of(table, [299]))


@pytest.mark.parametrize("share", [0.1, 0.2])
@pytest.mark.parametrize("rows", [400, 10_000])
def test_a_logger_that_repeats_its_last_row_leaves_the_fit(rows, share):
    for seed in range(8):
        table = tank(rows, seed)
        again = range(rows // 2, int(rows * (0.5 + share)))
        right = least_squares(steps_of(table, [again[0] - 1, *again]))
        row = table.loc[again[0] - 1, ["level", "valve"]].values
        fit = fitted(filled(table, ["level", "valve"], again, row))
        assert abs(fit.plant.A.item() - right[0]) < 2 * fit.A_stderr.item()
        assert abs(fit.plant.B.item() - right[1]) < 2 * fit.B_stderr.item()


def test_a_sensor_that_is_slower_than_the_logger_is_not_stuck():
    for seed in range(6):
        generator = np.random.default_rng(seed)
        valve = np.repeat(generator.choice([-1, 1, 0.3], 15), 100)
        level = driven(0.99, 0.1, valve, 0.01 * generator.normal(size=(1500, 1)))
        assert quietly(identify, (np.repeat(level[::15], 15), valve)).fit.log.outliers == 0


def test_a_motor_that_friction_holds_while_it_is_off_keeps_those_steps():
    generator = np.random.default_rng(0)
    volts = 3 + generator.normal(size=300)
    speed = driven(0.8, 1, volts, 0.1 * generator.normal(size=(300, 1)) - 0.4)[:, 0]
    assert quietly(identify, (np.pad(speed, (50, 0)), np.pad(volts, (50, 0)))).fit.log.outliers == 0


def test_the_shared_angle_and_delay_are_named(shared):
    fit = fitted(SHARED / "logs" / "angle_wraps.csv", ["angle", "speed"], "volts")
    np.testing.assert_allclose(fit.plant.A[0], [1, 0.1], atol=1e-3)
    assert list(fit.outliers.row) == [53, 107, 153, 240, 306, 375] and "If angle wraps" in str(fit)
    assert "valve acts with a delay of 1 step," in str(fitted(SHARED / "logs" / "delay1.csv"))


@pytest.mark.parametrize("hold", [1, 25])
@pytest.mark.parametrize("delay", [1, 2, 3, 8])
def test_a_delay_is_named(delay, hold):
    table = tank(600, delay=delay, hold=hold)
    for one, lost in (table, 0), (filled(table, "level", 310, -127), 2):
        fit = fitted(one)
        assert f"delay of {delay} step" in str(fit) and "Move it more" not in str(fit)
        assert fit.log.outliers == lost


@pytest.mark.filterwarnings("error")
def test_the_advice_on_a_delay_mends_the_fit():
    table = tank(600, delay=1)
    table["before"] = table.valve.shift(1)
    assert pytest.approx(0.5, abs=0.01) == identify(read(table, inputs="before")).B
    assert identify(read(table, ["level", "before"])).A[0] == pytest.approx([0.9, 0.5], abs=0.01)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("offset", [0, 1e4])
def test_data_with_no_noise_raise_no_doubt(offset):
    for seed in range(10):
        x, u = random_log(np.random.default_rng(seed), 300, 2, 1, size=0)
        assert identify(read_log((x + offset, u))).fit.white


def test_a_sensor_that_floats_is_no_heavy_tail():
    table = tank(3000)
    wild = np.random.default_rng(0).uniform(0, 100, 300)
    fit = fitted(filled(table, "level", range(2700, 3000), wild))
    assert pytest.approx(least_squares(steps_of(table[:2700]))[0], abs=0.02) == fit.plant.A


def test_a_filler_within_the_range_of_an_unstable_plant_loses_both_its_steps():
    for seed in range(5):
        x, u = random_log(np.random.default_rng(seed), 80, 5, 2, size=1e-3, radius=1.1)
        x[57, 3] = -1
        np.testing.assert_array_equal(
            quietly(identify, (x, u)).fit.log.u, np.delete(u[:-1], [56, 57], axis=0)
        )


def test_a_filler_in_an_input_is_not_taken_for_a_delay():
    for seed in range(20):
        x, u = random_log(np.random.default_rng(seed), 300, 5, 1, size=0.01)
        u[295] = -999
        fit = quietly(identify, (x, u)).fit
        assert list(fit.outliers.row) == [295] and "delay" not in str(fit)


def test_a_last_filler_in_a_slow_input_is_not_taken_for_a_delay():
    for seed in range(10):
        table = tank(300, seed, hold=60)
        fit = fitted(filled(table, "valve", 298, -999))
        assert_holds(fit.log, steps_of(table, [298]))
        assert "acts with a delay" not in str(fit)


def test_a_filler_across_the_circle_adds_no_turn():
    table = TANK.assign(level=TANK.level + 160)
    crossings = np.flatnonzero((table.level.shift(1) - 180) * (table.level.shift(-1) - 180) < 0)
    for row in crossings[::8]:
        fit = fitted(filled(table, "level", row, 0), wraps={"level": 360})
        assert_holds(fit.log, steps_of(table, [row - 1, row]))


def test_noise_that_spans_a_usual_period_is_no_wrap():
    generator = np.random.default_rng(0)
    u = generator.normal(size=200)
    x = driven(-1, 0.005, u, 0.002 * generator.normal(size=(200, 1)), start=1.5)
    x *= 3.1 / np.ptp(x)
    assert "jumps" not in str(
        quietly(identify, (x + 0.15 * generator.uniform(size=x.shape), u)).fit
    )


def test_a_log_that_grows_in_one_direction_is_fitted_or_refused_with_its_cause():
    for seed in range(40):
        x, u = random_log(np.random.default_rng(seed), 200, 4, 2, size=1e-3, radius=1.045)
        with contextlib.suppress(InputError):
            assert np.isfinite(quietly(identify, (x, u), keep_outliers=True).fit.spread).all()
