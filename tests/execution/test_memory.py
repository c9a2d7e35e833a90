"""A chunk that is too large for the device's memory."""

import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import xarray as xr
from common import problem
from jax.extend.core import subjaxprs

import jaxlqr
from jaxlqr import controllers, simulate
from jaxlqr._base import devices
from jaxlqr._compile import room
from jaxlqr.execution import chunk

PLANT, K0 = problem()


def exhaust_a_first_call():
    """Let jaxlib raise its own error. No address space holds 2⁵⁸ bytes."""
    jax.jit(lambda x: jnp.broadcast_to(x, (2**28, 2**28)))(np.float32(1)).block_until_ready()


def exhaust_a_later_call():
    """Raise what jaxlib does where a program that has run before finds no memory."""
    raise ValueError("RESOURCE_EXHAUSTED: Out of memory allocating 134217728 bytes.")


def exhaust_an_earlier_program():
    """Raise what jaxlib does where a program awaits the result of one that found no memory."""
    raise jax.errors.JaxRuntimeError("INTERNAL: Error dispatching computation: Out of memory")


def exhaust_numpy():
    np.ones(2**58, bool)


def cramp(monkeypatch, room, fail):
    """Let a chunk of more than `room` seeds fail. Return the sizes that are tried from then on."""
    sizes, begin = [], chunk.Seeds

    def cramped(cell, keys, *more):
        sizes.append(len(keys))
        if len(keys) > room:
            fail()
        return begin(cell, keys, *more)

    monkeypatch.setattr(chunk, "Seeds", cramped)
    return sizes


def in_one_chunk():
    return simulate(PLANT, controllers.hint_b(K0), 300, 150, chunk_size=256, threads=1)


@pytest.mark.parametrize(
    "fail", [exhaust_a_first_call, exhaust_a_later_call, exhaust_an_earlier_program, exhaust_numpy]
)
def test_a_chunk_that_does_not_fit_the_device_is_halved(fail, monkeypatch):
    expected, sizes = in_one_chunk(), cramp(monkeypatch, 64, fail)
    xr.testing.assert_allclose(in_one_chunk(), expected, rtol=1e-10)
    assert sizes == [256, 128, 64, 64, 64]


def test_a_device_with_no_room_for_one_seed_says_so(monkeypatch):
    sizes = cramp(monkeypatch, 0, exhaust_a_later_call)
    with pytest.raises(OSError, match="no memory for even one seed"):
        in_one_chunk()
    assert sizes == [256, 128, 64, 32, 16, 8, 4, 2, 1]


@pytest.mark.parametrize("kind", [jax.errors.JaxRuntimeError, ValueError])
def test_another_error_of_the_device_is_not_taken_for_a_lack_of_memory(kind, monkeypatch):
    def fail():
        raise kind("INTERNAL: The kernel could not be launched.")

    sizes = cramp(monkeypatch, 64, fail)
    with pytest.raises(kind, match="could not be launched"):
        in_one_chunk()
    assert sizes == [256]


def test_later_chunks_start_at_the_size_that_fitted(monkeypatch):
    sizes = cramp(monkeypatch, 64, exhaust_a_later_call)
    simulate(PLANT, controllers.hint_b(K0), 300, 700, chunk_size=256, threads=1)
    assert sizes == [256, 128] + [64] * 11


def test_a_chunk_is_cut_to_what_its_compiled_programs_need(monkeypatch):
    needs, check = [], room.check
    monkeypatch.setattr(room, "check", lambda *args: needs.append(args[0]) or check(*args))
    expected = in_one_chunk()
    free = max(needs) * 0.7
    monkeypatch.setattr(devices, "free_memory", lambda _: free)
    sizes = cramp(monkeypatch, 256, None)
    xr.testing.assert_allclose(in_one_chunk(), expected, rtol=1e-10)
    assert sizes[0] == 256 and sizes[-1] <= 64 and 2 * needs[-1] < free


def test_a_gradient_is_cut_too(monkeypatch):
    def slope():
        pair = jaxlqr.Plant(0.9, 1, 1, 1), controllers.hint_b(-0.4)
        return jaxlqr.sensitivity(*pair, 300, 32, parameters="plant.sigma").table

    def cramped(seed, numbers):
        sizes.append(len(numbers))
        return exhaust_a_later_call() if len(numbers) > 16 else keys(seed, numbers)

    expected, sizes, keys = slope(), [], chunk.noise.seed_keys
    monkeypatch.setattr(chunk.noise, "seed_keys", cramped)
    np.testing.assert_allclose(slope(), expected, rtol=1e-10, atol=1e-12)
    assert sizes[:3] == [32, 16, 16] and 32 not in sizes[1:]


UNDER_A_LIMIT = """
import gc, resource
import psutil, xarray, jaxlqr
from jaxlqr._compile import room

plant = jaxlqr.plants.mass_chain(6)
errors, is_lacking = [], room.is_lacking
room.is_lacking = lambda error: errors.append(repr(error)) or is_lacking(error)

def run():
    fixed = jaxlqr.controllers.fixed(jaxlqr.plants.timid_gain(plant))
    return jaxlqr.simulate(plant, fixed, 20, 2**16, times=[20], chunk_size=2**16, threads=1)

expected = run()
gc.collect()
limit = psutil.Process().memory_info().vms + 700 * 2**20  # and its largest program needs more
resource.setrlimit(resource.RLIMIT_AS, (limit, limit))
xarray.testing.assert_allclose(run(), expected, rtol=1e-10)
assert any("Out of memory" in error for error in errors), errors
"""


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="only Linux keeps a limit on address space")
def test_a_real_failure_to_allocate_in_a_program_that_has_run_before():
    subprocess.run([sys.executable, "-c", UNDER_A_LIMIT], check=True, timeout=300)


def test_a_gradient_stores_no_kernels_result_for_each_step_of_a_law(x64):
    def largest(jaxpr):
        own = [np.prod(v.aval.shape) for e in jaxpr.eqns for v in e.outvars]
        return max([0, *own, *map(largest, subjaxprs(jaxpr))])

    def regret(law):  # it factors a matrix at each step
        return jaxlqr.expected_regret(PLANT, law, 10**6, seeds=1, jumps=False)

    assert largest(jax.make_jaxpr(jax.grad(regret))(controllers.self_tuning(K0)).jaxpr) < 10**5
