"""Logs as loggers write them. Each must give the steps of the clean one, or be refused."""

import gzip
import io

import control
import numpy as np
import pandas as pd
import pytest
import scipy.io

import jaxlqr
from jaxlqr import InputError, ResultWarning, controllers, read_log

A, B, K0 = np.array([[0.9, 0.1], [0, 0.8]]), np.array([[0], [0.5]]), np.zeros((1, 2))
START = pd.Timestamp("2024-03-01 23:59:40")


def recorded(steps=400, seed=0):
    generator = np.random.default_rng(seed)
    x, u = np.zeros((steps, 2)), generator.normal(size=(steps, 1))
    for t in range(steps - 1):
        x[t + 1] = A @ x[t] + B @ u[t] + 0.01 * generator.normal(size=2)
    return x, u


X, U = recorded()
CLEAN = pd.DataFrame({"time": 0.1 * np.arange(400), "x1": X[:, 0], "x2": X[:, 1], "u": U[:, 0]})
MOMENTS = START + pd.to_timedelta(np.arange(400), "s")


def assert_steps(log, lost=()):
    kept = np.setdiff1d(np.arange(399), lost)
    for found, expected in (log.x, X[kept]), (log.u, U[kept]), (log.next_x, X[kept + 1]):
        np.testing.assert_allclose(found, expected, atol=1e-12)


def assert_sums(data):
    z = np.c_[X, U][:-1]
    np.testing.assert_allclose(controllers.greedy(K0, data=data).data.next_z, X[1:].T @ z)


@pytest.fixture
def saved(tmp_path):
    def save(frame, name="log.csv", **options):
        if name.endswith(".xlsx"):
            frame.to_excel(tmp_path / name, index=False, **options)
        else:
            frame.to_csv(tmp_path / name, **{"index": False} | options)
        return tmp_path / name

    return save


SAME = {
    "clean": CLEAN,
    "input first": CLEAN[["time", "u", "x2", "x1"]],
    "time last": CLEAN[["x1", "x2", "u", "time"]],
    "no time": CLEAN.drop(columns="time"),
    "newest first": CLEAN[::-1],
    "in no order": CLEAN.sample(frac=1, random_state=0),
    "30 Hz, rounded": CLEAN.assign(time=(np.arange(400) / 30).round(2)),
    "60 Hz, rounded": CLEAN.assign(time=(np.arange(400) / 60).round(2)),
    "dates": CLEAN.assign(time=MOMENTS),
    "ISO": CLEAN.assign(time=MOMENTS.strftime("%Y-%m-%dT%H:%M:%S+01:00")),
    "a clock past midnight": CLEAN.assign(time=MOMENTS.strftime("%H:%M:%S")),
    "either order": CLEAN.assign(time=(MOMENTS + pd.Timedelta("1h")).strftime("%d/%m/%Y %H:%M:%S")),
    "Excel's days": CLEAN.assign(time=45352 + np.arange(400) / 86400),
    "date and time apart": CLEAN.assign(date=MOMENTS.date, time=MOMENTS.time),
    "no last input": CLEAN.assign(u=np.r_[U[:-1, 0], np.nan]),
}


@pytest.mark.parametrize("name", SAME)
def test_a_table_gives_every_step(name, saved):
    assert_steps(read_log(saved(SAME[name])))
    assert_sums(saved(SAME[name]))


@pytest.mark.parametrize("name", ["clean", "dates", "date and time apart"])
def test_a_workbook_does_too(name, saved):
    assert_steps(read_log(saved(SAME[name], "log.xlsx", startrow=2, startcol=1)))


@pytest.mark.parametrize(
    "options",
    [
        {"sep": ";", "decimal": ","},
        {"sep": "\t", "encoding": "utf-16"},
        {"sep": " "},
        {"index": True},
    ],
)
def test_so_do_other_ways_of_saving(options, saved):
    assert_steps(read_log(saved(CLEAN, **options)))


def test_columns_go_by_name_under_a_title_and_above_units(tmp_path):
    text = CLEAN.to_csv(index=False, header=False)
    (tmp_path / "log.csv").write_text(f"Rig 4, run 12\n\nZeit,level,flow,valve\ns,m,l/s,%\n{text}")
    assert_steps(read_log(tmp_path / "log.csv", ["level", "flow"], "valve", "Zeit"))
    with pytest.raises(InputError, match=r"Unknown column 'pump'.*Zeit, level, flow, valve"):
        read_log(tmp_path / "log.csv", ["level", "flow"], "pump")
    with pytest.raises(InputError, match="Say which columns"):
        read_log(tmp_path / "log.csv")


@pytest.mark.parametrize("header", [True, False])
def test_time_is_never_taken_for_a_state(saved, header):
    with pytest.raises(InputError, match=r"needs 2 states|as a clock does"):
        controllers.greedy(K0, data=saved(CLEAN[["time", "x1", "u"]], header=header))


def test_holes_lose_only_the_steps_that_they_touch(saved):
    emptied = CLEAN.drop(columns="time")
    emptied.loc[100:129] = np.nan
    assert_steps(log := read_log(saved(emptied)), range(99, 130))
    assert log.missing == 31
    holed = CLEAN.drop(index=[50, 51, 200]).astype(object)
    holed.loc[10, "u"], holed.loc[300, "x2"] = np.nan, "Bad"
    assert_steps(log := read_log(saved(holed)), [10, 49, 50, 51, 199, 200, 299, 300])
    assert (log.gaps, log.missing, log.runs) == (2, 3, 1)
    emptied.loc[::2] = np.nan
    with pytest.raises(InputError, match="too few whole steps"):
        read_log(saved(emptied))


def test_a_column_that_cannot_be_read_is_refused_by_name(saved):
    with pytest.raises(InputError, match="column x2 is empty"):
        read_log(saved(CLEAN.assign(x2=np.nan)))
    accounts = [f"({-u})" if u < 0 else str(u) for u in CLEAN.u]
    with pytest.raises(InputError, match=r"column u holds '\(.*no brackets"):
        read_log(saved(CLEAN.assign(u=accounts)))


def test_two_files_are_joined_by_time(saved):
    pair = saved(CLEAN[["time", "x1", "x2"]], "x.csv"), saved(CLEAN[["time", "u"]][50:], "u.csv")
    assert_steps(read_log(pair), range(50))


def test_runs_stay_apart(saved):
    lost = range(39, 399, 40)
    assert_steps(log := read_log(saved(CLEAN.assign(time=np.arange(400) % 40))), lost)
    assert log.runs == 10
    for count in 2, 4:
        pairs = list(zip(np.split(X, count), np.split(U, count), strict=True))
        assert_steps(read_log(pairs), range(400 // count - 1, 399, 400 // count))
        assert controllers.greedy(K0, data=pairs).data.steps == 400 - count
    assert_steps(read_log([saved(CLEAN[:200], "a.csv"), saved(CLEAN[200:], "b.csv")]), [199])


def test_what_is_in_memory_is_read():
    order = np.random.default_rng(0).permutation(399)
    for data in (X[order], U[order], X[order + 1]), CLEAN, CLEAN.set_index("time"), [X, U[:, 0]]:
        assert_sums(data)
    assert_steps(read_log(CLEAN.to_numpy(), [1, 2], 3, 0))
    system = control.ss(A, B, np.eye(2), 0, dt=0.1)
    log = read_log(control.forced_response(system, CLEAN.time.values, U[:, 0]))
    np.testing.assert_allclose(log.next_x, log.x @ A.T + log.u @ B.T, atol=1e-12)
    assert len(log) == 399 and log.dt == pytest.approx(0.1)


def test_files_of_arrays_are_read(tmp_path):
    np.savez(tmp_path / "log.npz", x=X, u=U[:, 0])
    scipy.io.savemat(
        tmp_path / "log.mat", {"x": X.T, "u": U[:-1].T, "t": CLEAN.time.values, "Ts": 1}
    )
    for name in "log.npz", "log.mat":
        assert_steps(read_log(tmp_path / name))


def test_an_operating_point_is_fitted_or_given_or_warned_of():
    shifted = X + np.array([20, 35]), U + 50
    with pytest.warns(ResultWarning, match="offset"):
        controllers.greedy(K0, data=shifted)
    for point in None, ([20, 35], 50):
        data = controllers.greedy(K0, data=read_log(shifted, operating_point=point)).data
        np.testing.assert_allclose(data.next_z @ np.linalg.inv(data.zz), np.c_[A, B], atol=0.003)


FAULTS = {
    "unevenly": np.cumsum(np.random.default_rng(0).uniform(0.3, 1.7, 400)),
    "two rates": np.r_[np.arange(300), 300 + 2 * np.arange(100)],
    "too coarse": np.arange(400) // 10,
    "day or the month first": MOMENTS.strftime("%d/%m/%Y %H:%M:%S"),
}


@pytest.mark.parametrize("message", FAULTS)
def test_a_bad_clock_is_refused_with_its_cause(message, saved):
    with pytest.raises(InputError, match=message):
        read_log(saved(CLEAN.assign(time=FAULTS[message])))


def test_the_order_of_a_date_can_be_given(saved):
    path = saved(CLEAN.assign(time=FAULTS["day or the month first"]))
    assert_steps(read_log(path, dayfirst=True))


def test_a_file_past_the_limit_is_refused_unread(tmp_path):
    with (tmp_path / "log.csv").open("wb") as file:
        file.truncate(2**29 + 1)
    with pytest.raises(InputError, match="limited to 512 MiB"):
        read_log(tmp_path / "log.csv")


def test_a_study_takes_a_log_for_its_data_and_for_its_plant(saved, tmp_path):
    saved(CLEAN.rename(columns={"u": "valve"}) + 10)
    table = '{ file = "log.csv", inputs = ["valve"] }'
    text = f"[plant]\nlog = {table}\ndraws = 8\n[learners]\ndata = {table}"
    (tmp_path / "study.toml").write_text(text)
    study = jaxlqr.read_study(tmp_path / "study.toml")
    np.testing.assert_allclose(study.plant.B.mean(0), B, atol=0.003)
    assert len(study.plant) == 8 and study.controllers["B hint"].data.steps == 399


@pytest.mark.parametrize("form", ["%Y-%m-%d %H:%M:%S", "%Y-%m-%dT%H:%M:%S.%fZ"])
@pytest.mark.parametrize("odd", [None, "", "Bad", "2024-03-02T01:05:30+01:00"])
def test_a_long_file_of_iso_times_gives_what_a_short_one_does(form, odd, saved, monkeypatch):
    times = list(MOMENTS.strftime(form))
    times[350] = times[350] if odd is None else odd
    path = saved(CLEAN.assign(time=times))
    monkeypatch.setattr("jaxlqr.readers.logs.text_table._TIDIED_BYTES", 0)
    assert_steps(read_log(path), [349, 350] if odd in ("", "Bad") else [])


def test_a_logs_states_cannot_be_changed_under_its_next_states():
    with pytest.raises(ValueError, match="read-only"):
        read_log(CLEAN).x[1] = 0


RUN = np.arange(400) // 100
UNTIMED = CLEAN.drop(columns="time")
KEYED = pd.concat({f"rig {k}": part.reset_index(drop=True) for k, part in UNTIMED.groupby(RUN)})
FOUR_RUNS = {
    "a column": UNTIMED.assign(run=RUN),
    "a column of text, beside a clock that runs on": CLEAN.assign(Episode=[f"e{k}" for k in RUN]),
    "a column that is filled once": UNTIMED.assign(trial=pd.Series(RUN).iloc[::100]),
    "keys": KEYED,
    "keys on x and u": (KEYED[["x1", "x2"]], KEYED[["u"]]),
    "time first": KEYED.rename_axis(["rig", "step"]).swaplevel().sort_index(),
    "logs": [read_log(part) for _, part in CLEAN.groupby(RUN)],
}


@pytest.mark.parametrize("name", FOUR_RUNS)
def test_no_step_leads_from_one_run_to_the_next(name):
    log = read_log(FOUR_RUNS[name])
    assert_steps(log, [99, 199, 299])
    assert (log.runs, log.gaps, log.missing) == (4, 0, 0)


def test_an_index_of_periods_shows_its_gaps():
    daily = UNTIMED.set_axis(pd.period_range("2024", periods=400, freq="D"))
    assert_steps(read_log(daily.drop(daily.index[50])), [49, 50])


def test_columns_that_could_be_mixed_up_are_refused():
    with pytest.raises(InputError, match="x1, x2, and another x1, x3"):
        read_log([CLEAN, CLEAN.rename(columns={"x2": "x3"})])
    with pytest.raises(InputError, match="in order"):
        read_log(CLEAN, states={"x1", "x2"})
    with pytest.raises(InputError, match="different operating points"):
        read_log([read_log(CLEAN), read_log(CLEAN, operating_point=(1, 0))])


def test_an_open_file_is_read_as_the_file_is(saved):
    assert_steps(read_log(io.StringIO(CLEAN.to_csv(index=False))))
    for name, opener in ("a.csv", open), ("a.xlsx", open), ("a.csv.gz", gzip.open):
        with opener(saved(CLEAN, name), "rb") as file:
            assert_steps(read_log(file))
    parts = (io.StringIO(CLEAN[["time", *k]].to_csv(index=False)) for k in (["x1", "x2"], ["u"]))
    assert_steps(read_log(tuple(parts)))
    for content in b"", saved(CLEAN, "a.xlsx").read_bytes():
        with pytest.raises(InputError, match="The open file"):
            read_log(io.BytesIO(content))


def test_a_folders_files_are_runs(saved, tmp_path):
    saved(CLEAN[:200], "a.csv")
    saved(CLEAN[200:], "b.csv")
    log = read_log(tmp_path.glob("*.csv"))
    assert (len(log), log.runs) == (398, 2)
    with pytest.raises(InputError, match="list of logs is empty"):
        read_log(tmp_path.glob("*.txt"))
