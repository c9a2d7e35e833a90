"""Kernels over lanes."""

import gc
import os
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxlqr._compile.programs import Program
from jaxlqr._kernels.primitive import over_lanes

pytestmark = pytest.mark.usefixtures("x64")


def test_every_vmap_adds_to_the_lanes_and_the_kernel_is_traced_once():
    widths = []

    def kernel(M, v):
        widths.append(M.shape[-1])
        return (M * v).sum(1)

    product = over_lanes(kernel, like=lambda M, v: M[:, 0])
    M, v = (np.random.default_rng(0).normal(size=shape) for shape in ((2, 5, 3), (4, 3)))
    found = jax.jit(jax.vmap(jax.vmap(product, (1, None)), (None, 0)))(M, v)
    np.testing.assert_allclose(found, np.einsum("iaj,bj->bai", M, v), rtol=1e-13)
    assert widths == [20]


@pytest.mark.parametrize("collecting", [False, True])
def test_compiling_leaves_the_collector_as_it_was(collecting):
    (gc.enable if collecting else gc.disable)()
    try:
        Program(jnp.sin)(np.ones(2))
        assert gc.isenabled() == collecting
    finally:
        gc.enable()


SHARDED = """
import jax, jaxlqr, numpy as np
from jax.sharding import AxisType, NamedSharding, PartitionSpec
a = np.linspace(0.5, 1, 4)
for kind in AxisType.Auto, AxisType.Explicit:
    mesh = jax.make_mesh((2,), ("i",), axis_types=(kind,))
    spread = jax.device_put(a, NamedSharding(mesh, PartitionSpec("i")))
    P = jax.jit(jax.vmap(lambda a: jaxlqr.dare(a, 1, 1, 1).P[0, 0]))(spread)
    np.testing.assert_allclose(P, (a**2 + np.sqrt(a**4 + 4)) / 2, rtol=1e-5)
"""


@pytest.mark.slow
def test_a_batch_may_be_sharded_over_devices():
    flags = {"XLA_FLAGS": "--xla_force_host_platform_device_count=2"}
    subprocess.run([sys.executable, "-c", SHARDED], env=os.environ | flags, check=True)
