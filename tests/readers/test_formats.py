"""Each kind of file that holds a plant, with the value that must come out of it."""

import gzip
import struct
import warnings
import zipfile
import zlib

import h5py
import numpy as np
import openpyxl
import pytest
import scipy.io
import scipy.signal
import scipy.sparse
from conftest import SHARED

from jaxlqr import InputError, ResultWarning, read_matrix, read_plant, read_study

pytestmark = pytest.mark.filterwarnings("ignore:The plant has no")
A, B = np.array([[0.9, 0.2], [-0.1, 0.8]]), np.array([[0.0], [0.25]])
PENDULUM = np.array([[0, 1], [19.62, -0.3]])
HELD = scipy.signal.cont2discrete((PENDULUM, B, np.eye(2), 0 * B), 0.02)[:2]


@pytest.fixture(autouse=True)
def here(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def write(name, content):
    if isinstance(content, str):
        with open(name, "w") as file:
            file.write(content)
    elif name.endswith(".xlsx"):
        book = openpyxl.Workbook()
        for title, rows in content.items():
            sheet = book.create_sheet(title)
            for row in rows:
                sheet.append(row)
        book.save(name)
    else:
        scipy.io.savemat(name, content, do_compression=name.startswith("z"))
    return name


def assert_plant(plant, *expected):
    np.testing.assert_allclose(np.hstack([plant.A, plant.B]), np.hstack(expected), atol=1e-14)


# What each public case must say, call by call. Its matrices are checked where it is not refused.
SAID = {
    0: ["continuous-time"],
    1: ["", "continuous-time"],
    7: ["r is not read as R"],
    8: ["holds K, and no matrix A"],
    9: ["descriptor"],
    10: ["not read: Plant2", ""],
}


@pytest.mark.parametrize("index", [k for k in range(16) if k != 2])  # the third is a command's
def test_the_public_cases(shared, index):
    case = shared("reading_cases")["cases"][index]
    file = case["file"]
    write(file["name"], file.get("text") or file.get("savemat") or {"S": file["cells_from_A1"]})
    if "then_append" in file:
        with open(file["name"], "ab") as mixed:
            mixed.write((SHARED / "files/beam_ss_object.mat").read_bytes()[128:])
    for call, said in zip(case["calls"], SAID.get(index, ["", ""]), strict=False):
        with warnings.catch_warnings(record=True, action="always") as seen:
            try:
                found = eval(call["call"], {"read_plant": read_plant, "read_matrix": read_matrix})
            except InputError as error:
                assert said and said in str(error)
                continue
        warned = " ".join(str(warning.message) for warning in seen)
        assert said in warned if said else not warned
        for name, value in case["right"].get("matrices", {}).items():
            if isinstance(found, np.ndarray) and name in ("result", "B"):
                np.testing.assert_array_equal(found, value)
            elif not isinstance(found, np.ndarray) and said != "continuous-time":
                np.testing.assert_allclose(getattr(found, name), value, rtol=1e-13)


def test_the_public_files(shared):
    files = SHARED / "files"
    for name in "pendulum_continuous", "modelica_abcd":
        with pytest.warns(ResultWarning, match="looks like a continuous"):
            read_plant(files / f"{name}.mat")
    model = (
        np.diag([-1.0, -2, -3]),
        np.array([[0, 1], [1, 1], [-1, 0]]),
        np.eye(3),
        np.zeros((3, 2)),
    )
    assert_plant(
        read_plant(files / "modelica_abcd.mat", continuous=True, dt=0.1),
        *scipy.signal.cont2discrete(model, 0.1)[:2],
    )
    with pytest.warns(ResultWarning, match="not read: B2"):
        plant = read_plant(files / "modelica_discrete.mat")
    assert_plant(plant, [[-4.5, 1.5, 4], [-4, 1, 4], [-1.5, -0.5, 1]], [[1], [0], [1]])
    beam = files / "beam_ss_object.mat"
    assert read_plant(beam, dt=1e-5).B.shape == (16, 9)
    norms = {(beam, "A"): 8.5971907e8, (beam, "Plant2.B"): 25.345833}
    norms |= {(files / "A.xlsx", None): 10.297848, (files / "B.xlsx", None): 0.028740037}
    for (path, name), norm in norms.items():
        assert np.linalg.norm(read_matrix(path, name=name)) == pytest.approx(norm, rel=1e-7)
    assert read_matrix(files / "B.xlsx").shape == (28, 4)
    for name in "array_general", "coordinate_general", "coordinate_symmetric":
        path = files / f"{name}.mtx"
        expected = scipy.sparse.coo_array(scipy.io.mmread(path)).toarray()
        np.testing.assert_array_equal(read_matrix(path), expected)


OCTAVE = """# Created by Octave
# name: notes
# type: cell
# rows: 1
# columns: 1
# name: <cell-element>
# type: scalar
7

# name: sys
# type: scalar struct
# ndims: 2
 1 1
# length: 2
# name: A
# type: matrix
# ndims: 2
 2 2
 0.9
 -0.1
 0.2
 0.8

# name: B
# type: sparse matrix
# nnz: 1
# rows: 2
# columns: 1
2 1 0.25
"""
SCRIPT = (
    "clear; clc\n%{\nA = 1;\n%}\nname = 'it''s; 5%';\nA = [0.9, ... first\n 0.2 % row\n-0.1 .8];\n"
)
SAME = {
    "octave.mat": OCTAVE,
    "script.m": SCRIPT + "B = [0 0.25]'; disp(A)\n",
    "fields.m": "sys.A = [[0.9 0.2]; [-0.1 0.8]], sys.B = [0; 0.25]",
    "script.txt": "A = [0.9 0.2; -0.1 0.8]\nB = [0; 0.25]\n",
    "both.csv": "0.9,0.2,0\n-0.1,0.8,0.25\n",
    "book.xlsx": {"A": [["", "x", "y"], ["x", *A[0]], [], ["y", *A[1]]], "b": B.tolist()},
    "names.mat": {"A_d": A, "B_d": B},
    "greek.mat": {"phi": A, "gamma": B},
    "names.json": '{"sys": {"Ad": [[0.9, 0.2], [-0.1, 0.8]], "Bd": [0, 0.25]}}',
    "zstruct.mat": {"model": {"a": scipy.sparse.csc_array(A), "b": B, "e": []}},
    "zbeside.mat": {"A": A, "B": B, "notes": np.zeros((3000, 3000))},
    "poles.mat": {"A": A, "B": B, "E": np.array([[0.5 + 0.1j], [0.5 - 0.1j]])},
    "descriptor.mat": {"A": (E := np.array([[2, 1], [0, 1e-9]])) @ A, "B": E @ B, "E": E},
}


@pytest.mark.filterwarnings("ignore:.*(not read. E|descriptor)", "error:.*continuous")
@pytest.mark.parametrize("name", SAME)
def test_a_plant_reads_the_same_from(name):
    assert_plant(read_plant(write(name, SAME[name])), A, B)


def test_a_struct_of_version_7_3():
    with h5py.File("p.mat", "w") as file:
        file.create_group("sys").attrs["MATLAB_class"] = np.bytes_("struct")
        file["sys"].update(A=A.T, B=B.T)
    assert_plant(read_plant("p.mat"), A, B)


@pytest.mark.parametrize(
    "text",
    [
        repr(A),
        repr(A.astype(np.float32)),
        repr(np.asmatrix(A).view(np.ndarray)).replace("array", "matrix"),
        "A = np.array([\n  [0.9, 0.2],  # first\n  [-0.1, 0.8],\n])",
        repr([list(row) for row in A]),
        "%%MatrixMarket matrix array real general\r\n2 2\r\n0.9\r\n-0.1\r\n2D-1\r\n0.8",
    ],
)
def test_a_matrix_reads_the_same_as(text):
    np.testing.assert_array_equal(read_matrix(write("A.txt", text)), A)


LITERALS = "A = [1 0.1; 0 1];\nB = [0; 1];\n"
MARKET = "%%MatrixMarket matrix coordinate real general\n"
REFUSED = [
    ("p.m", LITERALS + "A = A * 2;", "line 3 changes A"),
    ("p.m", LITERALS + "\nB(2) = 5;", "line 4 changes B"),
    ("p.m", LITERALS + "A *= 2;", "line 3 changes A"),
    ("p.m", LITERALS + "sys = c2d(ss(A, B, 1, 0), 0.1);", "line 3 computes with A"),
    ("p.m", LITERALS + "Q = eye(2);", "line 3 computes Q"),
    ("p.m", LITERALS + "if fast, R = 2; end", "line 3 computes R"),
    ("p.m", LITERALS + "load tuned.mat", "line 3 may change A"),
    ("p.m", "A = [1 - 2];\nB = 1;", "line 1 computes A"),
    ("p.m", "g = 2;\nA = [0 1; g 0];\nB = [0; 1]", "line 2 computes A"),
    ("p.mat", {"A": A, "B": B, "E": np.ones((2, 2))}, "descriptor system, and is singular"),
    ("p.mat", {"one": {"A": A, "B": B}, "two": {"A": A, "B": B}}, "each hold a plant"),
    ("p.mat", {"ABCD": np.eye(3)}, "needs nx"),
    ("p.mat", {"Ac": A, "Bc": B}, "Give the step"),
    ("p.mat", {"s": {"A": scipy.sparse.csc_array((10**9, 2)), "B": B}}, "limited to 256"),
    (
        "p.mat",
        "# name: A\n# type: sparse matrix\n# nnz: 0\n# rows: 1000000000\n# columns: 2\n"
        "# name: B\n# type: scalar\n1\n",
        "limited to 256",
    ),
    ("p.mtx", MARKET + "1000000000 1000000000 1\n1 1 1\n", "limited to 256"),
    ("p.mtx", MARKET + "2 3 1000000000\n1 1 1\n", "declares"),
    ("p.mtx", MARKET + "2 3 1\n1 1 0,5\n", "with a point"),
    ("p.txt", repr(np.zeros((40, 41))), "shortened"),
    ("p.txt", str(np.zeros((40, 41))), "shortened"),
    ("p.xlsx", {"A": [[1.0], ["=A1*2"]], "B": [[1]]}, "row 2, column 1 is a formula"),
]


@pytest.mark.parametrize(("name", "content", "message"), REFUSED, ids=range(len(REFUSED)))
def test_a_refusal_names_its_cause(name, content, message):
    with pytest.raises(InputError, match=message):
        read_plant(write(name, content))


def test_nothing_is_unpacked_beyond_the_limit():
    with zipfile.ZipFile("bomb.xlsx", "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("xl/sharedStrings.xml", bytes(2**26))
    with gzip.open("bomb.gz", "wb") as file:
        file.write(bytes(2**26))
    with open(write("bomb.mat", {"sys": {"A": A, "B": B}}), "rb+") as file:
        packed = zlib.compress(file.read()[128:] + bytes(2**26))
        file.seek(128)
        file.write(struct.pack("=II", 15, len(packed)) + packed)
        file.truncate()
    for name in "bomb.xlsx", "bomb.gz", "bomb.mat":
        with pytest.raises(InputError, match="would unpack"):
            read_plant(name)


def test_a_workspace_with_a_model_and_its_sampled_twin():
    write("p.mat", {"A": PENDULUM, "B": B, "Ad": HELD[0], "Bd": HELD[1], "Ts": 0.02})
    with pytest.warns(ResultWarning, match=r"from \(Ad, Bd\)"):
        assert_plant(read_plant("p.mat"), *HELD)
    with pytest.warns(ResultWarning, match=r"from \(A, B\)"):
        assert_plant(read_plant("p.mat", continuous=True), *HELD)


@pytest.mark.filterwarnings("error:.*continuous")
@pytest.mark.parametrize("poles", [[1.3, 0.5], [1.3, -0.4], [1.0, 0.0], [2.0, 1.0]])
def test_an_unstable_discrete_plant_draws_no_warning(poles):
    assert_plant(read_plant(write("p.mat", {"A": np.diag(poles), "B": B})), np.diag(poles), B)


def test_a_column_that_counts_is_dropped_or_called_out():
    rows = "1,0.0,0.5\n2,0.25,0.0\n3,0.1,-0.4\n"
    assert read_matrix(write("B.csv", "k,a,b\n" + rows), rows=3).shape == (3, 2)
    for header in "", "tank,a,b\n":
        with pytest.warns(ResultWarning, match="counts the rows"):
            read_matrix(write("B.csv", header + rows), rows=3)


def test_a_study_takes_a_files_only_matrix_under_any_name():
    write("gain.mat", {"K": [[-1.0, -2.0]]})
    write("p.m", SAME["script.m"])
    text = '[plant]\nfile = "p.m"\n[controllers.a]\nkind = "fixed"\nK0 = "gain.mat"\n'
    assert read_study(write("s.toml", text)).controllers["a"].K0.tolist() == [[-1, -2]]


def test_octaves_hdf5_layout_is_read(tmp_path):
    A, B = np.array([[0.9, 0.1], [0, 0.8]]), np.array([[0.0], [0.5]])
    with h5py.File(tmp_path / "plant.mat", "w") as file:
        for name, value in {"A": A, "B": B, "Q": np.float64(2), "R": np.float64(3)}.items():
            file[f"{name}/type"] = np.bytes_("matrix" if value.ndim else "scalar")
            file[f"{name}/value"] = value.T
    plant = read_plant(tmp_path / "plant.mat")
    for found, expected in (plant.A, A), (plant.B, B), (plant.Q, 2 * np.eye(2)), (plant.R, 3):
        np.testing.assert_array_equal(found, expected)
