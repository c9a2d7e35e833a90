"""The command line, run as a user runs it."""

import contextlib
import csv
import itertools
import os
import subprocess
import sys

import numpy as np
import pytest
import scipy.io
import scipy.linalg
from common import KINDS, cli, command, lqr

import jaxlqr
from jaxlqr.cli import commands, selfcheck
from jaxlqr.results.description import kinds

NAMED = """
horizon = 5000
seeds = 64
plant = "laplacian"
[controllers."=1+1"]
kind = "hint_b"
[controllers."[bold]../$x_"]
kind = "hint_b"
hint = { kind = "geometric", decay = 1 }
"""


HELP = """
import atexit, sys
from jaxlqr.cli import main
atexit.register(lambda: print("jax" in sys.modules))
sys.argv = ["jaxlqr", "--help"]
main()
"""
IMPORT = """
import jax
before = dict(jax.config.values)
from jaxlqr import *
print(all(jax.config.values[name] == value for name, value in before.items()))
print(jax._src.xla_bridge.backends_are_initialized())
"""


def test_help_loads_no_jax():
    shown = subprocess.check_output([sys.executable, "-c", HELP], text=True)
    assert "sensitivity" in shown and shown.endswith("False\n")


def test_importing_changes_no_setting_and_starts_no_back_end():
    assert subprocess.check_output([sys.executable, "-c", IMPORT], text=True) == "True\nFalse\n"


def test_run_writes_three_files_and_keeps_names_plain(tmp_path):
    (tmp_path / "s.toml").write_text(NAMED)
    done, folder = cli("run", "s.toml", cwd=tmp_path), tmp_path / "jaxlqr-results" / "s"
    assert done.returncode == 0, done.stderr
    assert (
        "[bold]../$x_" in done.stdout and "ahead from T" in done.stdout and "128/128" in done.stderr
    )
    with (folder / "summary.csv").open() as file:
        rows = list(csv.DictReader(file))
    assert [row["controller"] for row in rows] == ["'=1+1", "[bold]../$x_"]
    assert float(rows[0]["mean"]) == pytest.approx(
        jaxlqr.load(folder).pseudo_regret[0, :, -1].mean().item()
    )
    assert cli("summary", folder).stdout in done.stdout
    (folder / "regret.png").unlink()
    assert cli("plot", folder / "runs.nc").returncode == 0 and (folder / "regret.png").exists()
    refused = cli("run", "s.toml", "--seed", 1, "--out", folder, cwd=tmp_path)
    assert refused.returncode == 2 and "--force" in refused.stderr


@pytest.mark.parametrize(
    ("args", "message"),
    [
        (["run", "laplasian"], "Did you mean 'laplacian'"),
        (["run", "laplacian", "--horizon", "-5"], "positive whole"),
        (["run", "laplacian", "--seeds", "many"], "many"),
    ],
)
def test_bad_input_exits_with_2(args, message, tmp_path):
    done = cli(*args, cwd=tmp_path)
    assert done.returncode == 2 and message in done.stderr and "Traceback" not in done.stderr
    assert not list(tmp_path.iterdir())


def test_plants_lists_the_catalogue():
    shown = cli("plants").stdout
    assert all(name in shown for name in jaxlqr.plants.names())


def test_init_writes_a_study_that_checks_out_and_is_never_overwritten(tmp_path):
    assert [cli("init", cwd=tmp_path).returncode for _ in range(2)] == [0, 2]
    done = cli("check", tmp_path / "study.toml")
    assert done.returncode == 0 and "K0 stabilizes" in done.stdout


def test_check_names_the_offending_mode(tmp_path):
    (tmp_path / "p.json").write_text('{"A": [[1.25, 0], [0, 0.5]], "B": [0, 1], "Q": 1, "R": 1}')
    done = cli("check", tmp_path / "p.json")
    assert done.returncode == 2 and "no input reaches the mode at 1.25" in done.stdout


@pytest.mark.slow
def test_a_long_stepped_run_is_forecast(tmp_path):
    (tmp_path / "s.toml").write_text(NAMED)
    with subprocess.Popen(
        command("run", "s.toml", "--horizon", "1e12"),
        cwd=tmp_path,
        stderr=subprocess.PIPE,
        text=True,
    ) as process:
        note = process.stderr.readline()
        process.kill()
    assert "days" in note and "--method leap" in note


def test_every_kind_can_be_named_in_a_study(tmp_path):
    ones = [[1] * 6] * 3
    needs = {
        "hint_entries": f"entries = {ones}",
        "structured": f"offset = {ones}\nbasis = [{ones}]",
    }
    (tmp_path / "s.toml").write_text(
        'plant = "laplacian"\n'
        + "".join(f'[controllers.{k}]\nkind = "{k}"\n{needs.get(k, "")}\n' for k in KINDS)
    )
    assert {
        name: type(c) for name, c in jaxlqr.read_study(tmp_path / "s.toml").controllers.items()
    } == {name: kinds(jaxlqr.controllers)[name] for name in KINDS}


@pytest.mark.slow
def test_audit_sensitivity_and_tune(tmp_path):
    assert (
        "practical constants"
        in cli("audit", "laplacian", "--algorithm", "hint_b", "--seeds", 64).stdout
    )
    small = "wang_janson", "--horizon", 2000, "--seeds", 32
    assert "plant.sigma" in cli("sensitivity", *small, "--out", tmp_path).stdout
    assert (tmp_path / "sensitivity.png").exists()
    assert (
        "on fresh seeds"
        in cli("tune", *small, "--controller", "no hint", "-p", "exploration", "--steps", 5).stdout
    )


@pytest.mark.slow
@pytest.mark.parametrize(("name", "expected"), [("servo_motor", 3.8), ("building", 2.9)])
@pytest.mark.exhaustive
def test_a_physical_plant_from_its_file(shared, tmp_path, name, expected):
    plant = {k: v for k, v in shared("physical_plants")[name].items() if k != "about"}
    scipy.io.savemat(tmp_path / "p.mat", plant)
    done = cli("run", "p.mat", "--seeds", 256, "--out", "out", cwd=tmp_path)
    assert done.returncode == 0 and 'units="natural"' in done.stderr, done.stderr
    hinted = jaxlqr.load(tmp_path / "out").sel(controller="B hint")
    assert (hinted.status == "ok").all()
    assert hinted.pseudo_regret[:, -1].mean() == pytest.approx(expected, rel=0.05)
    assert "units decide" in cli("check", tmp_path / "p.mat").stderr


@pytest.mark.slow
def test_a_continuous_plant_takes_its_step(tmp_path):
    model = {"A": [[0, 1], [19.62, -0.3]], "B": [[0], [4]], "Q": 1, "R": 1}
    for mark in {}, {"Ts": 0.02}, {"Ts": 0}:
        scipy.io.savemat(tmp_path / "p.mat", model | mark)
        assert "1.08941" in cli("check", tmp_path / "p.mat", "--dt", 0.02).stdout
    refused = cli("check", tmp_path / "p.mat")
    assert refused.returncode == 2 and "--dt" in refused.stderr


RISKY = (
    'horizon = 1e9\nseeds = 256\nmethod = "leap"\n[plant]\nA = 1\nB = 0.3\nQ = 1\nR = 1\n'
    '[controllers.a]\nkind = "hint_b"\nK0 = -0.5\nwarmup = 50\n'
)


@pytest.mark.slow
@pytest.mark.exhaustive
def test_a_long_run_counts_rare_aborts_unless_told_not_to(tmp_path):
    (tmp_path / "s.toml").write_text(RISKY)
    assert "too few to trust" in cli("run", "s.toml", "--no-risk", cwd=tmp_path).stderr
    assert "include the risk" in cli("run", "s.toml", cwd=tmp_path).stdout


@pytest.mark.slow
@pytest.mark.exhaustive
def test_the_commands_for_the_risk_and_the_warmup(tmp_path):
    (tmp_path / "s.toml").write_text(RISKY)
    assert "chance of an abort" in cli("risk", "s.toml", "--horizon", 1e4, cwd=tmp_path).stdout
    assert "Best: warmup" in cli("warmup", "s.toml", "--horizon", 1e3, cwd=tmp_path).stdout


@pytest.mark.parametrize("args", [["check", "uav"], ["protocols"], ["run", "--help"]])
def test_output_fits_80_columns_in_a_legacy_encoding(args):
    environment = os.environ | {"PYTHONIOENCODING": "cp1252"}
    shown = subprocess.check_output(command(*args), env=environment).decode("cp1252")
    assert max(map(len, shown.splitlines())) <= 80 and "?" not in shown


def constant_by_differences(A, B, Q, R, known):
    """Return c for σ = 1 and r = 2, if these entries of (A B) are known. They count by rows."""
    n, d = len(A), len(A) + len(R)
    P, K = lqr(A, B, Q, R)
    states = scipy.linalg.solve_discrete_lyapunov(A + B @ K, np.eye(n))
    to_z = np.vstack([np.eye(n), K])
    free = np.delete(np.eye(n * d), known, 0).reshape(-1, n, d)
    information = np.einsum("kia,ab,lib->kl", free, to_z @ states @ to_z.T, free)
    if np.linalg.cond(information) > 1e10:
        return np.inf

    def gain(change):
        return lqr(A + change[:, :n], B + change[:, n:], Q, R)[1]

    slopes = np.array([(gain(1e-5 * entry) - gain(-1e-5 * entry)) / 2e-5 for entry in free])
    curvature = np.einsum("ij,kja,ab,lib->kl", R + B.T @ P @ B, slopes, states, slopes)
    return 3 / np.log(4) * np.trace(np.linalg.solve(information, curvature))


def test_advise_names_the_entries_that_buy_the_least_constant(tmp_path):
    model = {"A": [[0.9, 0.3], [-0.1, 0.8]], "B": [[0.2], [1]], "Q": np.diag([1, 3]), "R": [[0.5]]}
    scipy.io.savemat(tmp_path / "p.mat", model)
    done = cli("advise", "p.mat", "--count", 3, "--out", "out", cwd=tmp_path)
    assert done.returncode == 0 and "Every set of this size was tried" in done.stdout, done.stderr
    with (tmp_path / "out" / "advice.csv").open() as file:
        rows = list(csv.DictReader(file))
    order = [3 * int(row["row"]) + int(row["column"]) for row in rows]

    def constant(known):
        return constant_by_differences(*map(np.array, model.values()), known)

    assert tuple(sorted(order)) == min(itertools.combinations(range(6), 3), key=constant)
    expected = [constant(order[:count]) for count in (1, 2, 3)]
    assert [float(row["c"]) for row in rows] == pytest.approx(expected, rel=1e-6)
    names = np.array(["A[0,0]", "A[0,1]", "B[0,0]", "A[1,0]", "A[1,1]", "B[1,0]"])[order]
    shown = [line.split() for line in done.stdout.splitlines() if "[" in line]
    assert [words[1] for words in shown] == names.tolist()
    assert shown[0][2:] == ["not", "log", "T"]
    assert [float(words[2]) for words in shown[1:]] == pytest.approx(expected[1:], rel=5e-3)


@pytest.mark.parametrize(
    ("error", "shown", "agrees"),
    [(4e-9, "1e-09", True), (4e-7, "1e-07", False), (np.nan, "nan", False), (None, "", False)],
)
def test_a_device_passes_its_check_only_with_the_cpus_numbers(
    error, shown, agrees, monkeypatch, capsys
):
    def measured(platform, seeds):
        numbers, is_cpu = np.array([1.0, -4.0]), platform == "cpu"
        same = selfcheck.Measured(numbers, 6.144 if is_cpu else 2.048)
        cases = {(k, p): same for k in ("stepping", "leaping") for p in ("float64", "float32")}
        if not is_cpu:
            cases["leaping", "float64"] = selfcheck._measured(lambda: np.add(numbers, [error, 0]))
        return selfcheck.Report("card", is_cpu, cases)

    monkeypatch.setattr(selfcheck, "_alone", measured)
    with contextlib.nullcontext() if agrees else pytest.raises(SystemExit, match="1"):
        commands.app(["devices", "--check"], standalone_mode=False)
    said = capsys.readouterr()
    rows = [line.split() for line in said.out.splitlines()]
    assert ["stepping", "float32", "2.05", "s", "0e+00", "3×"] in rows
    assert "In float32, a seed's step takes 5 ns" in said.out and "takes 500 µs" in said.out
    (leaping,) = (row for row in rows if row[:2] == ["leaping", "float64"])
    assert leaping[2:] == ["failed"] if error is None else leaping[4] == shown
    assert ("They agree" in said.out, "leaping in float64" in said.err) == (agrees, not agrees)
