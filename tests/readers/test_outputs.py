"""A model's C is not used, and that is said."""

import json

import control
import numpy as np
import pytest
import scipy.io
import scipy.signal
from conftest import SHARED

from jaxlqr import ResultWarning, from_system, read_plant, read_study

pytestmark = pytest.mark.filterwarnings("error::jaxlqr.ResultWarning")
A, B, C = np.diag([0.5, 0.25]), np.ones((2, 1)), np.eye(1, 2)
SAID = "is not used: the whole state is taken as measured"


@pytest.mark.parametrize("build", [control.ss, scipy.signal.StateSpace])
def test_a_system_says_so_unless_its_C_is_the_identity(build):
    for outputs in C, np.eye(2)[::-1]:
        with pytest.warns(ResultWarning, match=SAID):
            from_system(build(A, B, outputs, 0 * outputs[:, :1], dt=0.1), 1, 1)
    np.testing.assert_array_equal(from_system(build(A, B, np.eye(2), 0 * B, dt=0.1), 1, 1).A, A)


def write(path, **variables):
    if path.suffix == ".json":
        path.write_text(json.dumps({k: v.tolist() for k, v in variables.items()}))
    elif path.suffix == ".m":
        rows = {k: ";".join(" ".join(map(str, row)) for row in v) for k, v in variables.items()}
        path.write_text("".join(f"{k} = [{text}];\n" for k, text in rows.items()))
    elif path.suffix == ".mat":
        scipy.io.savemat(path, {"sys": variables})
    else:
        np.savez(path, **variables)
    return path


@pytest.mark.parametrize("suffix", ["json", "m", "mat", "npz"])
def test_a_file_says_so_too(suffix, tmp_path):
    path = tmp_path / f"plant.{suffix}"
    with pytest.warns(ResultWarning, match=SAID):
        read_plant(write(path, A=A, B=B, C=C), Q=1, R=1)
    for harmless in np.eye(2), np.array([[1e-6]]):  # the last is no output matrix
        np.testing.assert_array_equal(read_plant(write(path, A=A, B=B, C=harmless), Q=1, R=1).A, A)


def test_so_do_other_names_a_computed_C_and_a_study(tmp_path):
    joint = np.block([[A, B], [C, np.zeros((1, 1))]])
    write(tmp_path / "a.npz", Ad=A, Bd=B, Cd=C)
    write(tmp_path / "b.npz", ABCD=joint, nx=np.array(2))
    (tmp_path / "c.m").write_text("A = [0.5 0; 0 0.25];\nB = [1; 1];\nC = sensors(2);\n")
    for name in "a.npz", "b.npz", "c.m":
        (tmp_path / "s.toml").write_text(f'[plant]\nfile = "{name}"\nQ = 1\nR = 1')
        with pytest.warns(ResultWarning, match=SAID):
            read_study(tmp_path / "s.toml")


def test_so_does_a_matlab_object(shared):
    with pytest.warns(ResultWarning, match=SAID):
        read_plant(SHARED / "files" / "beam_ss_object.mat", Q=1, R=1, dt=0.1)
