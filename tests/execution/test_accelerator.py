"""What the host does for a chunk on the accelerators' path, forced onto a CPU."""

from unittest import mock

import host_counts
import numpy as np
import pytest
import xarray as xr

from jaxlqr import controllers, simulate

PLANT, K0 = host_counts.PLANT, host_counts.K0


@pytest.mark.slow
@pytest.mark.parametrize("case", host_counts.CASES)
@pytest.mark.exhaustive(but=list(host_counts.CASES)[1:3])
def test_a_chunk_takes_few_calls_and_reads_for_the_cpus_numbers(case):
    counts, runs = host_counts.count(case)
    assert 0 < counts["calls"] <= 40 and 0 < counts["reads"] <= 10
    controller, horizon, method = host_counts.CASES[case]
    expected = simulate(PLANT, controller, horizon, 64, method=method)
    # Realized regret is what T J* leaves of the total cost, so it has the rounding of that total.
    optimal = runs.time * runs.optimal_cost
    xr.testing.assert_allclose(runs.regret + optimal, expected.regret + optimal, rtol=1e-14)
    xr.testing.assert_allclose(*(r.drop_vars("regret") for r in (runs, expected)), rtol=1e-8)


@pytest.mark.slow
@pytest.mark.parametrize(("times", "reads"), [([3, 40_000, 70_000, 90_000], 4), (range(1, 300), 6)])
def test_checkpoints_stay_on_the_device_from_call_to_call_until_it_is_full(
    times, reads, monkeypatch
):
    def run():
        return simulate(PLANT, controllers.hint_b(K0), max(times), 40, times=times, threads=1)

    expected = run()
    monkeypatch.setattr("jaxlqr.execution.cell.longest_call", lambda *_, **__: 20_000)
    with mock.patch("jax.default_backend", lambda: "gpu"), host_counts.counting() as counts:
        runs = run()
    assert counts["calls"] > 5 and counts["reads"] == reads
    xr.testing.assert_allclose(runs, expected, rtol=1e-9, atol=1e-9)
    assert len(np.unique(runs.regret[0])) == len(times)
