"""Files as a crash or a restart leaves them, and clocks of every kind."""

import datetime
import io

import control
import numpy as np
import pandas as pd
import pytest
import scipy.io
from conftest import SHARED
from rigs import assert_holds, fitted, quietly, read, steps_of, tank

from jaxlqr import InputError, ResultWarning, identify, read_log

TANK = tank()
LATER = tank(120, seed=1)
FORMS = {
    "commas": {},
    "decimal commas": {"sep": ";", "decimal": ","},
    "tabs": {"sep": "\t", "lineterminator": "\r\n"},
    "blanks": {"sep": " "},
    "quotes": {"quoting": 1},
}


def text_of(table, **options):
    return table.to_csv(index=False, **options)


@pytest.fixture(params=["short", "long"])
def written(request, tmp_path, monkeypatch):
    """Write a file, which is then read as a short one is, or as one of millions of rows."""
    if request.param == "long":
        monkeypatch.setattr("jaxlqr.readers.logs.text_table._TIDIED_BYTES", 0)

    def write(text, encoding="utf-8"):
        (tmp_path / "log.csv").write_bytes(text.encode(encoding))
        return tmp_path / "log.csv"

    return write


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("columns", [["time", "valve", "level"], ["level", "time", "valve"]])
def test_a_line_cut_anywhere_and_joined_to_the_next_makes_no_false_step(form, columns):
    lines = text_of(TANK[columns], **FORMS[form]).splitlines(keepends=True)
    true = {tuple(step) for step in steps_of(TANK)}
    for cut in range(1, len(lines[149].rstrip()) + 1):
        text = "".join([*lines[:149], lines[149][:cut], *lines[160:]])
        log = fitted(io.StringIO(text)).log
        assert {tuple(step) for step in np.c_[log.x, log.u, log.next_x]} <= true, cut
        assert len(log) == 186 + (lines[149][:cut] == '"'), cut  # a lone quote spoils no cell


@pytest.mark.parametrize("rows", [200, 2000])
def test_the_joined_line_is_named_and_counted(rows, written):
    table = tank(rows)
    lines = text_of(table).splitlines(keepends=True)
    cut = rows - 50
    path = written("".join([*lines[:cut], lines[cut][:-4], *lines[cut + 11 :]]))
    with pytest.warns(ResultWarning, match=f"Dropped 1 row .* line {cut + 1} of .*log.csv"):
        log = read_log(path, "level", "valve")
    assert_holds(log, steps_of(table, range(cut - 2, cut + 11)))
    assert (log.damaged, log.gaps) == (1, 1)


def test_a_remark_after_a_row_is_no_damage(written):
    lines = text_of(TANK).splitlines()
    lines[30] += ",door opened"
    lines.insert(80, "# refilled")
    log = read(written("\n".join(lines)))
    assert_holds(log, steps_of(TANK))
    assert log.damaged == 0


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("order", [["time", "valve", "level"], ["level", "time", "valve"]])
@pytest.mark.parametrize("title", ["", "Rig 4, started again\n\n"])
def test_a_logger_that_starts_again_is_read_by_its_new_header(form, order, title, written):
    text = title + text_of(TANK, **FORMS[form]) + title + text_of(LATER[order], **FORMS[form])
    log = read(written(text))
    assert_holds(log, np.r_[steps_of(TANK), steps_of(LATER)])
    assert (log.runs, log.gaps, log.missing, log.damaged) == (2, 0, 0, 0)


def test_with_no_clock_a_second_header_parts_the_runs(written):
    units = "valve,level\n%,1/m\n" + text_of(TANK[["valve", "level"]], header=False)
    log = read(written(units + "\ufeff" + text_of(LATER[["level", "valve"]].assign(extra=1))))
    assert_holds(log, np.r_[steps_of(TANK), steps_of(LATER)])
    assert (log.runs, log.missing) == (2, 0)


@pytest.mark.parametrize("cut", ["2", "200,", "200,49.1", "200,49.1,1", "200,4\0\0\0\0"])
def test_a_header_may_be_joined_to_a_cut_line(cut, written):
    log = read(written(text_of(TANK) + cut + text_of(LATER[["level", "valve", "time"]])))
    assert_holds(log, np.r_[steps_of(TANK), steps_of(LATER)])
    assert log.damaged == 1


@pytest.mark.parametrize("encoding", ["utf-8", "utf-16"])
def test_nul_bytes_lose_only_what_they_replaced(encoding, written):
    text = text_of(TANK)
    assert_holds(read(written(text + "\0" * 512, encoding)), steps_of(TANK))
    lines = text_of(TANK[["valve", "level"]]).splitlines(keepends=True)
    between = "".join([*lines[:101], "\0" * 64, *lines[111:]])
    assert_holds(read(written(between, encoding)), steps_of(TANK, range(99, 110)))
    within = "".join([*lines[:101], lines[101][:3], "\0" * 64, lines[110][4:], *lines[111:]])
    assert_holds(log := read(written(within, encoding)), steps_of(TANK, range(99, 110)))
    assert log.damaged == 1


def test_a_binary_file_is_still_refused():
    with pytest.raises(InputError, match=r"not a text file|no rows of numbers"):
        read(io.BytesIO(np.random.default_rng(0).bytes(4096)))


@pytest.mark.parametrize("separator", ["\t", ","])
def test_labview_has_a_header_for_each_segment(separator, written):
    lines = ["LabVIEW Measurement\t", "Writer_Version\t2", "***End_of_Header***\t"]
    for _, part in TANK.assign(time=TANK.time / 100).groupby(TANK.time // 50):
        lines += ["\t", "Channels\t2\t\t", "Samples\t50\t50\t", "Time\t10:00:00.25\t10:00:00.25\t"]
        lines += ["X0\t0.0E+0\t0.0E+0\t", "***End_of_Header***\t\t\t"]
        lines += ["X_Value\tvalve\tlevel\tComment", *text_of(part, sep="\t").splitlines()[1:]]
    path = written("\r\n".join(lines).replace("\t", separator))
    for log in read(path), read(path, 2, 1):
        assert_holds(log, steps_of(TANK))
        assert (log.dt, log.runs, log.damaged) == (pytest.approx(0.01), 1, 0)


def test_a_clock_for_each_channel_is_read_where_they_agree(written):
    def with_clock(times):
        table = TANK.assign(second=times)[["time", "valve", "second", "level"]]
        return written(text_of(table, header=["time", "valve", "time", "level"]))

    for time in None, "time":
        assert_holds(read(with_clock(TANK.time + 0.01), time=time), steps_of(TANK))
    assert_holds(read(pd.read_csv(with_clock(TANK.time))), steps_of(TANK))
    with pytest.raises(InputError, match=r"several clocks called time.*line 2 .* pair of tables"):
        read(with_clock(TANK.time + 1))
    with pytest.raises(InputError, match="2 columns called 'level'"):
        read(written(text_of(TANK, header=["level", "valve", "level"])))
    with pytest.warns(ResultWarning, match="level_time looks like another"):
        read_log(TANK.assign(level_time=TANK.time + 2), "level", "valve")


HOLES = np.arange(4, 196, 8)
HOLED = TANK.drop(HOLES).assign(time=lambda table: 10 * table.time).reset_index(drop=True)


@pytest.mark.parametrize(
    "name", ["millis", "TimeUS", "X_Value", "ts", "Zeit", "micros", "uptime_ms", "Zeit [s]"]
)
def test_a_clock_is_known_by_a_loggers_own_name(name):
    log = read(HOLED.rename(columns={"time": name}))
    assert_holds(log, steps_of(TANK, [*HOLES, *HOLES - 1]))
    assert log.gaps == len(HOLES)


@pytest.mark.filterwarnings("error")
def test_a_column_that_only_looks_like_a_clock_is_named():
    stamps = pd.to_datetime(HOLED.time, unit="s").astype(str)
    for table in HOLED, HOLED.assign(time=stamps):
        with pytest.warns(ResultWarning, match=r"column aika looks like a clock.*time='aika'"):
            log = read_log(table.rename(columns={"time": "aika"}), "level", "valve")
        assert "no clock" in str(log) and "aika" in str(quietly(identify, log).fit)
    assert len(read_log(HOLED.rename(columns={"time": "aika"}), "level", "valve", False)) == 175
    assert len(read_log(TANK.rename(columns={"time": "aika"}), "level", "valve")) == 199
    assert read_log(TANK.assign(time=TANK.level**2).rename(columns={"time": "ts"}), 2, 1).dt is None


@pytest.mark.parametrize(("minutes", "late"), [(15, 0), (1, 0), (10, 3), (30, 0)])
def test_no_step_lies_within_the_hour_that_comes_twice(minutes, late):
    hour = 60 // minutes
    seconds = 60 * minutes * TANK.time - (3600 - late) * (TANK.time >= 40 + hour)
    table = TANK.assign(time=pd.to_datetime(seconds, unit="s")).sort_values("time", kind="stable")
    assert_holds(read(table), steps_of(TANK, range(39, 40 + 2 * hour)))


def test_rows_that_were_written_twice_lose_nothing():
    assert_holds(read(pd.concat([TANK, TANK[50:60]]).sort_values("time")), steps_of(TANK))


@pytest.mark.parametrize(
    ("form", "step", "rows", "dayfirst"),
    [
        ("%Y/%m/%d %H:%M", "20min", 200, True),
        ("%Y.%m.%d %H:%M", "20min", 200, True),
        ("%y-%m-%d", "1D", 200, None),
        ("%y-%m-%d", "1D", 25, None),
        ("%y/%m/%d %H:%M", "20min", 200, None),
        ("%d-%m-%y", "1D", 200, None),
        ("%Y%m%d", "1D", 200, None),
        ("%Y%m%d%H%M", "10min", 200, None),
        ("%Y%m%d_%H%M%S", "10min", 200, None),
        ("%m/%d/%y", "1D", 25, None),
    ],
)
def test_the_year_is_found_in_a_date(form, step, rows, dayfirst):
    times = pd.date_range("2024-01-01", periods=rows, freq=step).strftime(form)
    log = read(TANK[:rows].assign(time=times), dayfirst=dayfirst)
    assert_holds(log, steps_of(TANK[:rows]))
    assert log.dt == pd.Timedelta(step).total_seconds()


def test_durations_are_a_clock(written):
    log = read(written(text_of(TANK.assign(time=pd.to_timedelta(20 * TANK.time, "min")))))
    assert (len(log), log.dt) == (199, 1200)


def stopwatch(seconds):
    return str(datetime.timedelta(seconds=seconds)).removeprefix("0:")


def dated(form):
    return lambda seconds: (pd.Timestamp("2024-02-29 09:00") + pd.Timedelta(seconds, "s")).strftime(
        form
    )


@pytest.mark.parametrize(
    ("write", "step"),
    [
        (lambda seconds: str(datetime.timedelta(seconds=seconds)), 600),
        (stopwatch, 30),
        (dated("%H:%M"), 600),
        (dated("%Y%m%d%H%M%S"), 600),
        (dated("%a %b %d %H:%M:%S %Y"), 600),
        (lambda count: 20_000_101 + count, 100),
    ],
)
def test_a_clock_keeps_its_step_past_the_hour_and_the_day(write, step, written):
    log = read(written(text_of(TANK.assign(time=[write(step * k) for k in range(200)]))))
    assert_holds(log, steps_of(TANK))
    assert (log.dt, log.runs) == (step, 1)


def test_clocks_that_only_resemble_those_keep_their_step():
    restarted = [stopwatch(10 * (k % 135)) for k in range(200)]  # at 22:20, and not at midnight
    assert read(TANK.assign(time=restarted)).dt == 10
    assert read(TANK[:100].assign(time=20240301090000 + TANK.time[:100] / 2)).dt == 0.5


@pytest.mark.parametrize("rows", [300, 3000])
@pytest.mark.parametrize("period", [0.5, 0.55, 0.6, 0.65])
def test_a_clock_that_is_too_coarse_is_no_repeated_hour(period, rows):
    with pytest.raises(InputError, match="too coarse"):
        read(tank(rows).assign(time=np.floor(period * np.arange(rows) + 0.2)))


@pytest.mark.parametrize("line", [26, 100, 101, 200])
def test_a_message_among_the_rows_loses_nothing(line, written):
    lines = text_of(TANK).splitlines()
    lines.insert(line, "Error 4, sensor timeout, retrying")
    assert_holds(read(written("\n".join(lines))), steps_of(TANK))


def test_a_row_that_lacks_only_a_note_is_whole(written):
    text = text_of(TANK.assign(note=np.where(TANK.time < 150, "heating", "")))
    assert_holds(read(written(text.replace(",\n", "\n"))), steps_of(TANK))


@pytest.mark.parametrize("row", [0, 199])
def test_an_unreadable_time_at_either_end_is_counted(row, written):
    table = TANK.astype({"time": object})
    table.loc[row, "time"] = "Bad"
    log = read(written(text_of(table)))
    assert (len(log), log.missing, log.gaps) == (198, 1, 0)


def iddata(path, **fields):
    record = np.empty((1, 1), [(name, object) for name in fields])
    for name, values in fields.items():
        record[name][0, 0] = np.empty((1, len(values)), object)
        for k, value in enumerate(values):
            record[name][0, 0][0, k] = value
    scipy.io.savemat(path, {"data": scipy.io.matlab.MatlabObject(record, "iddata")})
    return path


def test_matlabs_iddata_gives_a_run_for_each_experiment(tmp_path):
    fields = {
        "OutputData": [TANK[["level"]].values, LATER[["level"]].values],
        "InputData": [TANK[["valve"]].values, LATER[["valve"]].values],
        "Ts": [0.1, 0.1],
    }
    path = iddata(tmp_path / "log.mat", **fields)
    for log in read_log(path), read(path), read(path, "OutputData", "InputData"):
        assert_holds(log, np.r_[steps_of(TANK), steps_of(LATER)])
        assert (log.dt, log.runs) == (pytest.approx(0.1), 2)
    assert read_log(iddata(path, **fields, OutputName=["depth"])).states == ("depth",)
    with pytest.raises(InputError, match="Unknown column 'level'"):
        read(path)
    scipy.io.savemat(path, {"data": {name: value[0] for name, value in fields.items()}})
    assert_holds(read_log(path), steps_of(TANK))


@pytest.mark.parametrize("A", [[[-1.0]], [[0, 1], [-2, -0.5]]])
def test_a_continuous_response_gives_the_plant_of_a_held_input(A):
    system = control.ss(A, np.ones((len(A), 1)), np.eye(len(A)), 0)
    inputs = np.random.default_rng(0).normal(size=200)
    with pytest.warns(ResultWarning, match="corrected to what a held input"):
        plant = identify(control.forced_response(system, 0.5 * np.arange(200), inputs))
    held = system.sample(0.5)
    np.testing.assert_allclose(np.c_[plant.A, plant.B], np.c_[held.A, held.B], atol=1e-10)


@pytest.mark.parametrize("A", [[[0.0]], [[0, 1], [0, -1]]])
def test_a_response_that_hides_its_interpolation_is_not_fitted_in_silence(A):
    system = control.ss(A, np.eye(len(A))[:, -1:], np.eye(len(A)), 0)
    times = 0.5 * np.arange(200)
    with pytest.warns(ResultWarning, match=r"cannot be told whether .* system\.sample"):
        identify(control.forced_response(system, times, np.sin(times)))


SHARED_STEPS = {
    "clean.csv": 199,
    "filler_127.csv": 197,
    "filler_999.csv": 195,
    "cut_last_line.csv": 198,
    "cut_then_restart_late.csv": 186,
    "cut_then_restart_long.csv": 1986,
    "dst_sorted.csv": 190,
    "clock_called_millis.csv": 153,
    "rep_header.csv": 398,
    "rep_header_swapped.csv": 318,
    "nul_tail.csv": 199,
    "two_time_columns.csv": 11,
    "segments.lvm": 199,
    "iddata.mat": 199,
}


@pytest.mark.parametrize("name", SHARED_STEPS)
def test_a_damaged_log_of_the_tank_gives_the_tank(name, shared):
    fit = fitted(SHARED / "logs" / name)
    assert len(fit.log) == SHARED_STEPS[name]
    assert abs(fit.plant.A - 0.9) < 3 * fit.A_stderr and abs(fit.plant.B - 0.5) < 3 * fit.B_stderr
    assert fit.residuals.std() == pytest.approx(0.05, rel=3 / np.sqrt(2 * len(fit.log)))


def test_a_real_labview_file_has_a_clock_for_each_channel(shared):
    log = read(SHARED / "files" / "multi_time_column.lvm", "Acceleration", "Voltage")
    assert_holds(log, [[0.532608, -0.035229, 0.502991], [0.502991, -0.034882, 0.467541]])


@pytest.mark.parametrize("separator", [",", " "])
@pytest.mark.parametrize(
    "remark",
    ["# level,valve", "# valve,and,level", "# time,level,valve,checked", "see,valve,or,level"],
)
def test_a_remark_that_mentions_columns_is_no_header(remark, separator, written):
    lines = text_of(TANK).splitlines()
    text = "\n".join([*lines[:100], remark, *lines[100:]]).replace(",", separator)
    assert_holds(read(written(text)), steps_of(TANK))


def test_cells_that_hold_the_names_of_columns_are_no_header(written):
    table = TANK.assign(set="", watched="")
    table.loc[50, ["set", "watched"]] = "valve", "level"
    for source in table, written(text_of(table)):
        assert_holds(read(source), steps_of(TANK))


def test_a_second_header_that_renames_a_column_is_named(written):
    later = LATER[["level", "valve", "time"]].add_suffix(" (raw)")
    log = read(written(text_of(TANK) + text_of(later)))
    assert_holds(log, steps_of(TANK))
    assert "line 202 of log.csv has no column level" in str(log)


@pytest.mark.parametrize("columns", [["time", "level", "valve"], ["level", "valve"]])
def test_the_header_again_in_a_sheet_or_a_dataframe_is_read_by_name(columns, tmp_path):
    table = pd.read_csv(io.StringIO(text_of(TANK[columns]) + text_of(LATER[columns[::-1]])))
    table.to_excel(tmp_path / "log.xlsx", index=False)
    for source in table, tmp_path / "log.xlsx":
        assert_holds(read(source), np.r_[steps_of(TANK), steps_of(LATER)])


def test_nul_bytes_that_end_a_line_have_cut_it_unless_all_lines_have_them(written):
    lines = text_of(TANK).splitlines()
    for row in 100, 199:
        cut = [*lines[: row + 1], lines[row + 1][:-2] + "\0" * 64, *lines[row + 2 :]]
        log = read(written("\n".join(cut)))
        assert_holds(log, steps_of(TANK, [row - 1, min(row, 198)]))
        assert log.damaged == 1
    for end in "\0\n", "\0\0\0\n":
        assert_holds(read(written(end.join([*lines, ""]))), steps_of(TANK))


def test_a_count_with_a_name_like_a_clocks_is_not_taken_for_one_in_silence():
    table = TANK.drop(columns="time")
    turns = np.random.default_rng(0).normal(100, 20, len(TANK)).cumsum()
    log = read(table.assign(encoder_ticks=turns))
    assert_holds(log, steps_of(TANK))
    assert "encoder_ticks" in str(log)
    table["pump_runtime"] = np.cumsum(TANK.time % 20 > 0)
    with pytest.warns(ResultWarning, match="pump_runtime is taken for the clock.*time=False"):
        read_log(table, "level", "valve")
    assert not read(table, time="pump_runtime").notes
    assert not read(TANK.rename(columns={"time": "millis"})).notes


def test_a_table_with_no_rows_is_refused():
    with pytest.raises(InputError, match="too few whole steps: 0"):
        read_log(pd.DataFrame({"t": [], "x": [], "u": []}), states=["x"], inputs=["u"], time="t")
