"""Each way of driving a chunk gives the same numbers, and can be watched and stopped."""

import os
import signal
import time

import numpy as np
import pytest
import xarray as xr
from common import problem

import jaxlqr
from jaxlqr import controllers, schedules, simulate
from jaxlqr.execution import chunk
from jaxlqr.execution.cell import Settings
from jaxlqr.execution.workers import Workers
from jaxlqr.simulation import gather
from jaxlqr.simulation.job import Demand, make_job

PLANT, K0 = problem()


class ByMatrix(controllers.Learner):
    def init(self, known):
        policy, state = super().init(known)
        return policy._replace(exploration=np.diag([1.0, 2.0, 0.5])), state


@pytest.mark.slow
@pytest.mark.exhaustive
def test_cells_that_share_their_noise_give_the_numbers_of_each_alone(monkeypatch):
    named = {
        "hint": controllers.hint_b(K0),
        "aborts": controllers.hint_b(K0, state_bound=22.0),
        "explores": controllers.certainty_equivalent(K0, state_bound=22.0, recover=True),
        "by a matrix": ByMatrix(K0, state_bound=22.0),
    }
    groups, compute = [], chunk.compute
    monkeypatch.setattr(
        chunk, "compute", lambda *task: groups.append(len(task[0])) or compute(*task)
    )
    alone = simulate(PLANT, named, 2001, 512)
    monkeypatch.setattr(gather, "_WORTH_SHARING", 0)
    xr.testing.assert_allclose(simulate(PLANT, named, 2001, 512), alone, rtol=1e-9, atol=1e-8)
    assert groups == [1] * 8 + [4] * 2 and (alone.trips[1:].sum("seed") > 0).all()


@pytest.mark.slow
@pytest.mark.parametrize(("every", "recover"), [(1, False), (3, True)])
@pytest.mark.exhaustive(but=["3-True"])
def test_searching_for_the_trigger_finds_what_asking_at_each_step_does(every, recover, monkeypatch):
    options = {"schedule": schedules.every(every), "trigger": "det", "state_bound": 20.0}
    controller = controllers.thompson(K0, warmup=20, explore_until=51, recover=recover, **options)
    searched = simulate(PLANT, controller, 2000, 70)
    monkeypatch.setattr(controllers.Learner, "watches", lambda _: False)
    xr.testing.assert_allclose(
        simulate(PLANT, controller, 2000, 70), searched, rtol=1e-9, atol=1e-8
    )
    assert searched.trips.any()


@pytest.mark.slow
def test_progress_moves_within_a_chunk():
    job, seen = make_job(PLANT, controllers.hint_b(K0), None, Settings(1e5, times=[1e5]), 256), []
    gather.gather(job, Demand(256), Workers(), 256, None, lambda done, total: seen.append(done))
    assert seen[-1] == 256 and len({done for done in seen if 25 < done < 256}) > 2


def test_an_interrupt_ends_the_call_and_its_chunks(monkeypatch):
    signal.signal(signal.SIGINT, signal.default_int_handler)
    running, sent, compute = set(), [-np.inf], chunk.compute

    def tracked(cells, first, count, size, watch, device):
        def interrupting(share):
            watch(share)
            # Python drops an interrupt that lands in a finalizer, so a user would press again.
            if share and not first and time.monotonic() > sent[-1] + 10:
                assert len(sent) < 3
                sent.append(time.monotonic())
                os.kill(os.getpid(), signal.SIGINT)

        running.add(first)
        try:
            return compute(cells, first, count, size, interrupting, device)
        finally:
            running.discard(first)

    monkeypatch.setattr(chunk, "compute", tracked)
    with pytest.raises(KeyboardInterrupt):
        simulate(PLANT, controllers.hint_b(K0), 1e12, 512)  # it would take months
    deadline = time.monotonic() + 120
    while running:
        assert time.monotonic() < deadline
        time.sleep(0.01)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["inverted_pendulum", "cart_pole", "aircraft_pitch"])
@pytest.mark.exhaustive(but=["inverted_pendulum"])
def test_with_recovery_late_growth_is_logarithmic(name):
    plant, gain = problem(name)
    ends = 200 * 4 ** np.arange(14, 21) - 1
    runs = simulate(
        plant, controllers.hint_b(gain, recover=True), ends[-1], 64, times=ends, method="leap"
    )
    assert (runs.status == "ok").all() and (runs.trips > 0).mean() > 0.15
    added = runs.pseudo_regret.diff("time").mean("time").values
    expected = jaxlqr.theory.sharp_constant(plant).per_epoch
    assert abs(added.mean() - expected) < 4 * added.std() / 8
