"""After any edit of a user's code, every entry point gives what a fresh process gives."""

import json
import subprocess
import sys

import every_kind
import numpy as np
import pytest
from every_kind import CASES, KINDS, WAYS, result, simulated, write

import jaxlqr

pytestmark = pytest.mark.slow
FIRST, SECOND = np.random.default_rng(30).uniform([0.7, 0.3], [0.95, 0.55]).tolist()
# The number is set, changed in place, and set back in a new array.
EDITS = (FIRST, False), (SECOND, True), (FIRST, False)


@pytest.fixture(scope="module")
def fresh():
    """Return, by number and case, the result of a process in which nothing was ever edited."""
    found = {}
    for value in FIRST, SECOND:
        printed = subprocess.check_output([sys.executable, every_kind.__file__, repr(value)])
        found[value] = dict(zip(CASES, json.loads(printed), strict=True))
    for case in CASES:
        assert not np.allclose(found[FIRST][case], found[SECOND][case], rtol=1e-6), case
    return found


def ways_of(case):
    """Return the ways in which a case reads the number: all where that is quick, or a drawn one."""
    if case in (("rule", "simulate"), ("varying", "simulate"), ("plant", "simulate")):
        return WAYS
    return [WAYS[np.random.default_rng([30, CASES.index(case)]).choice([1, 2, 3])]]


@pytest.mark.parametrize("case", CASES, ids="-".join)
def test_each_result_is_that_of_a_fresh_process(case, fresh):
    for way in ways_of(case):
        for value, in_place in EDITS:
            write(way, value, in_place)
            np.testing.assert_allclose(result(*case), fresh[value][case], 1e-10, err_msg=way)


@pytest.mark.parametrize("kind", KINDS)
def test_a_folder_gives_the_numbers_of_the_code_as_it_stands_or_refuses(kind, fresh, tmp_path):
    (way, *_) = ways_of((kind, "simulate"))[::-1]
    write(way, FIRST)
    simulated(*KINDS[kind], 2, out=tmp_path)
    write(way, SECOND, in_place=True)
    with pytest.raises(jaxlqr.InputError, match="different study"):
        simulated(*KINDS[kind], 2, out=tmp_path)
    write(way, FIRST)
    extended = simulated(*KINDS[kind], 4, out=tmp_path)
    np.testing.assert_allclose(extended, fresh[FIRST][kind, "simulate"], 1e-10)


@pytest.mark.parametrize("way", WAYS)
@pytest.mark.parametrize("kind", ["rule", "schedule"])
def test_a_loop_keeps_its_code_as_it_stood(kind, way, fresh):
    write(way, FIRST)
    online = jaxlqr.Online(KINDS[kind][1], 1, 1)
    write(way, SECOND, in_place=True)
    np.testing.assert_allclose(every_kind.play(online), fresh[FIRST][kind, "Online"], 1e-10)
