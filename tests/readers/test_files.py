"""Matrices, plants and studies, as users really save them."""

import json
import zipfile

import control
import h5py
import numpy as np
import pytest
import scipy.io
import scipy.signal
import scipy.sparse

from jaxlqr import InputError, ResultWarning, from_system, read_matrix, read_plant, read_study

A, B = np.array([[1.0, 0.001], [-0.25, 0.5]]), np.array([[0.0], [0.1]])
CLEAN = "1.0,0.001\n-0.25,0.5\n"
SAME = {
    "bom": CLEAN.encode("utf-8-sig"),
    "utf-16": CLEAN.encode("utf-16"),
    "utf-16 with no mark": CLEAN.encode("utf-16-be"),
    "code page": ("Zustände\n" + CLEAN).encode("cp1252"),
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "tabs": CLEAN.replace(",", "\t"),
    "spaces": "   1.0    0.001\n  -0.25\xa0 0.5",
    "decimal commas": "1;0,001\n-0,25;0,5\n",
    "decimal commas and tabs": "1\t0,001\n-0,25\t0,5\n",
    "decimal commas and spaces": "1 0,001\n-0,25 0,5\n",
    "quoted decimal commas": '1,"0,001"\n"-0,25","0,5"\n',
    "declared separator": "sep=|\n" + CLEAN.replace(",", "|"),
    "title and header": "Matrix A, run 12\n\nx1,x2\n" + CLEAN,
    "title with a number": "Matrix 1\n1.0 0.001\n-0.25 0.5",
    "pandas": ",0,1\n0,1.0,0.001\n1,-0.25,0.5\n",
    "pandas with no index": "0,1\n" + CLEAN,
    "numbered rows": "1,1.0,0.001\n2,-0.25,0.5\n",
    "named rows": ",x1,x2\nx1,1.0,0.001\nx2,-0.25,0.5\n",
    "blank rows and columns": ",,,\n,1.0,0.001,\n\n,-0.25,0.5,\n,,,\n",
    "unicode minus": CLEAN.replace("-", "−"),
    "fortran": "1.0D0 1.0D-3\n-2.5d-1 +.5",
    "comments": "# A\n1.0 0.001 % first\n-0.25 0.5\n",
    "matlab": "A = [1 1e-3; ...\n -0.25, 0.5];",
    "rows that end in a semicolon": "1 0.001;\n-0.25 0.5;\n",
    "numpy": str(A),
}
REFUSED = {
    "1.0,abc\n2,3.0\n": "line 1, column 2 holds 'abc'",
    "l.0,2\n2,3.0\n": "line 1, column 1",
    "nan,nan\n2,3.0\n": "line 1",
    "#DIV/0!,1\n2,3\n": "line 1",
    "1,,2\n1,2,3\n": "empty cell",
    "u1,u2,u3\n1.0,2,\n3.0,4,\n": "column 'u3' has no numbers",
    "1.0,2\n3.0\n": "line 2 has 1 numbers",
    "0,5\n1,5\n": "decimal comma, or two numbers",
    "1,234\t1\n2\t3\n": "group thousands",
    "1,5;2.5\n": "mixes",
    "1.0 2.0\ntotal\n": "line 2",
    "[1 - 2]": "column 2 holds '-'",
    "[__import__('os')]": "Write a finite number",
    "1e999": "infinite",
    "": "no numbers",
    "0 " * 300: "limited to 256",
}


def write(path, content):
    path.write_bytes(content.encode() if isinstance(content, str) else content)
    return path


@pytest.mark.parametrize("form", SAME)
def test_a_matrix_reads_the_same_in_every_form(tmp_path, form):
    np.testing.assert_array_equal(
        read_matrix(write(tmp_path / "A.csv", SAME[form]), square=True), A
    )


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("0\n0,1\n", B),
        ("0,05\n1,5\n", [[0.05], [1.5]]),
        ("u\n0\n0.1\n", B),
        ("0\n0.0\n0.1\n", B),
        ("1,0\n0,1\n", np.eye(2)),
        ("0,1.5\n1,2.5\n", [[0, 1.5], [1, 2.5]]),
    ],
)
def test_narrow_matrices_keep_their_numbers(tmp_path, text, expected):
    np.testing.assert_array_equal(read_matrix(write(tmp_path / "B.csv", text), rows=2), expected)


@pytest.mark.parametrize("text", REFUSED, ids=range(len(REFUSED)))
def test_what_is_damaged_or_ambiguous_is_named(tmp_path, text):
    with pytest.raises(InputError, match=REFUSED[text]):
        read_matrix(write(tmp_path / "A.csv", text))


def save_v73(path, **variables):
    """Write the HDF5 layout of MATLAB's -v7.3."""
    with h5py.File(path, "w", userblock_size=512) as file:
        for name, value in variables.items():
            if scipy.sparse.issparse(value):
                item = file.create_group(name)
                item.update(
                    data=value.data, ir=value.indices.astype("u8"), jc=value.indptr.astype("u8")
                )
                item.attrs["MATLAB_sparse"] = np.uint64(value.shape[0])
            else:
                item = file.create_dataset(name, data=np.atleast_2d(value).T)
            item.attrs["MATLAB_class"] = np.bytes_("double")
    with path.open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\0\2IM")


SAVERS = {
    "p.mat": lambda path, **v: scipy.io.savemat(path, v),
    "sparse.mat": lambda path, A, **v: scipy.io.savemat(
        path, v | {"A": scipy.sparse.csc_array(A)}, do_compression=True
    ),
    "v73.mat": save_v73,
    "sparse73.mat": lambda path, A, **v: save_v73(path, A=scipy.sparse.csc_array(A), **v),
    "p.npz": np.savez,
    "p.json": lambda path, **v: write(
        path, json.dumps({k: np.asarray(x).tolist() for k, x in v.items()}).encode("utf-16")
    ),
}


@pytest.mark.parametrize("name", SAVERS)
def test_a_plant_reads_the_same_from_every_format(tmp_path, name):
    SAVERS[name](tmp_path / name, A=A, b=B, Q=[1, 2], R=3, Sigma=0.5, C=np.eye(2))
    plant = read_plant(tmp_path / name)
    assert [m.tolist() for m in (plant.A, plant.B, plant.Q, plant.R)] == [
        A.tolist(),
        B.tolist(),
        [[1, 0], [0, 2]],
        [[3]],
    ]
    assert plant.sigma == 0.5
    SAVERS[name](tmp_path / name, A=A, B=B, Q=1, R=1, sigam=2)
    with pytest.raises(InputError, match="Did you mean 'sigma'"):
        read_plant(tmp_path / name)


def test_one_array_is_A_beside_B(tmp_path):
    np.save(tmp_path / "p.npy", np.hstack([A, B]))
    with pytest.warns(ResultWarning, match="no Q, so the identity"):
        np.testing.assert_array_equal(read_plant(tmp_path / "p.npy", R=2).B, B)


def test_nothing_is_unpickled_and_nothing_huge_is_allocated(tmp_path):
    np.savez(tmp_path / "pickle.npz", A=np.array([{}], object), B=B)
    with zipfile.ZipFile(tmp_path / "huge.npz", "w") as archive, archive.open("A.npy", "w") as file:
        np.lib.format.write_array_header_1_0(
            file, {"descr": "<f8", "fortran_order": False, "shape": (10**6, 10**6)}
        )
    with h5py.File(tmp_path / "huge.mat", "w") as file:
        file.create_dataset("A", (10**6, 10**6), "f8", chunks=(8, 8))
    with (tmp_path / "long.json").open("wb") as file:
        file.truncate(2**30)
    write(tmp_path / "deep.json", '{"A":' + "[" * 10**5 + "]" * 10**5 + "}")
    write(tmp_path / "junk.mat", "not MATLAB's" * 30)
    for name, message in {
        "pickle.npz": "unpickled",
        "huge.npz": "limited",
        "huge.mat": "limited",
        "long.json": "16 MiB",
        "deep.json": "nested",
        "junk.mat": "cannot be read",
    }.items():
        with pytest.raises(InputError, match=message):
            read_plant(tmp_path / name)


@pytest.mark.parametrize("build", [control.ss, scipy.signal.StateSpace])
def test_a_continuous_system_is_held_and_never_taken_for_discrete(build):
    matrices = A, B, np.eye(2), np.zeros((2, 1))
    held, plant = (
        scipy.signal.cont2discrete(matrices, 0.1),
        from_system(build(*matrices), 1, 1, dt=0.1),
    )
    np.testing.assert_allclose(np.hstack([plant.A, plant.B]), np.hstack(held[:2]), rtol=1e-13)
    np.testing.assert_array_equal(from_system(build(*matrices, dt=0.1), 1, 1).A, A)
    with pytest.raises(InputError, match="Give the step"):
        from_system(build(*matrices), 1, 1)
    with pytest.raises(InputError, match="discrete already"):
        from_system(build(*matrices, dt=0.1), 1, 1, dt=0.2)


def test_a_files_time_base_is_never_guessed(tmp_path):
    np.savez(tmp_path / "marked.npz", A=-1.0, B=1, Q=1, R=1, Ts=0)
    np.savez(tmp_path / "vague.npz", A=-1.0, B=1, Q=1, R=1, dt=0.5)
    assert read_plant(tmp_path / "marked.npz", dt=0.5).A.item() == pytest.approx(np.exp(-0.5))
    assert read_plant(tmp_path / "vague.npz", continuous=True).B.item() == pytest.approx(
        1 - np.exp(-0.5)
    )
    for name, message in {"marked": "Give the step", "vague": "nothing says whether"}.items():
        with pytest.raises(InputError, match=message):
            read_plant(tmp_path / f"{name}.npz")


STUDY = """
Horizon = 1e5
[Plant]
a = "data/A.csv"
B = "[0; 0.1]"
Q = [1, 2]
R = 1.0
[controllers."v1.2"]
kind = "hint_b"
k0 = [[0.0, -1.0]]
state-bound = inf
hint = { kind = "biased", bias = "[0.1; 0]" }
[controllers.sampler]
Kind = "Thompson"
K0 = "[0 -1]"
schedule = { kind = "every", k = 5 }
trigger = "det"
prior = { A = "data/A.csv", B = [0, 1] }
[sweep]
"controllers.v1.2.hint.decay" = [0.25, 0.5]
plant.Q = [1, "[2 0; 0 3]"]
"""


@pytest.fixture
def study(tmp_path):
    (tmp_path / "data").mkdir()
    write(tmp_path / "data" / "A.csv", CLEAN)
    return lambda text: read_study(
        write(tmp_path / "study.toml", text.replace("\n", "\r\n").encode("utf-8-sig"))
    )


def test_a_study_builds_what_it_says(study):
    found = study(STUDY)
    hinted, sampler = found.controllers.values()
    np.testing.assert_array_equal(np.hstack([found.plant.A, found.plant.B]), np.hstack([A, B]))
    assert (hinted.hint.bias.tolist(), hinted.state_bound) == ([[0.1], [0]], np.inf)
    assert (sampler.update_times(210).tolist(), sampler.trigger, sampler.prior[1].shape) == (
        [200, 205, 210],
        "det",
        (2, 1),
    )
    assert (
        list(found.sweep) == ["controllers.v1.2.hint.decay", "plant.Q"]
        and found.sweep["plant.Q"][1][1, 1] == 3
    )
    assert found.settings["horizon"] == 1e5


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("Horizon", "horizn", "Did you mean 'horizon'"),
        ("1e5", "true", "horizon cannot be True"),
        ("state-bound", "state_bond", r"controllers.v1.2.*Did you mean 'state_bound'"),
        ("Thompson", "tompson", "Did you mean 'thompson'"),
        ("hint.decay", "hint.dcay", "Did you mean 'controllers.v1.2.hint.decay'"),
        ("R = 1.0", "R = 1.0\nr = 2", "gives R twice"),
        ("R = 1.0", "R = 1.0\ndt = 0.1", "nothing says whether"),
        ("data/A", "data/missing", "There is no file"),
        ("Horizon", "format_version = 2\nHorizon", "Upgrade"),
        ('"det"', "“det”", "curly quotes"),
    ],
)
def test_a_fault_in_a_study_is_named(study, old, new, message):
    with pytest.raises(InputError, match=message):
        study(STUDY.replace(old, new))
