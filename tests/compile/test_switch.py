"""With the compiler off, or unusable, the numbers are the same."""

import jax
import numpy as np
import pytest
import xarray as xr
from common import problem

import jaxlqr
from jaxlqr._compile import equations, programs, switch

PLANT, K0 = problem("wang_janson")


def run():
    return jaxlqr.simulate(PLANT, jaxlqr.controllers.hint_b(K0), 1000, 4, times=[1000])


def test_plain_jit_gives_the_same_numbers(monkeypatch):
    expected = run()
    monkeypatch.delattr(programs.Program, "_build")  # so only plain programs can be made
    monkeypatch.setenv("JAXLQR_PLAIN_JIT", "1")
    xr.testing.assert_allclose(run(), expected, rtol=1e-10)


@pytest.mark.parametrize("cause", ["newer than", "lacks an internal"])
def test_it_falls_back_by_itself_and_says_so_once(cause, monkeypatch):
    monkeypatch.setattr(switch, "_reasons", [])
    if cause == "newer than":
        monkeypatch.setattr(jax, "__version__", "99.0.0")
    else:
        monkeypatch.delattr(equations, "opened")
    with pytest.warns(UserWarning, match=cause) as caught:
        for factor in 2, 3:
            program = programs.Compiled(lambda x, k=factor: k * x, staged=True)
            assert program(np.float32(5)) == 5 * factor
    assert len(caught) == 1
