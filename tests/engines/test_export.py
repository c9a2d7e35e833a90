"""Every controller, and both engines with their gradients, lower on the accelerators' path.

experiments/a100.py goes on to compile them, but needs the CUDA compiler.
"""

import re
from unittest import mock

import jax
import pytest
from common import KINDS, LAWS, problem

import jaxlqr

PLANT, K0 = problem()
SEEDS = 37  # which no other axis has

ENGINES = [("step", True), ("leap", False), ("leap", True), ("step", False)]
# The derivatives that are written by hand are the engines' and the solvers'. These meet them all.
DIFFERENTIATED = *list(KINDS)[: len(ENGINES)], "irlqr", "mpc"


def tall_products(text):
    """Return the products of the seeds' matrices with a shared one. See `lanes.own_copy`."""
    found = re.findall(
        r"dot_general .*: \(tensor<(\S+)>, tensor<(\S+)>\)", re.sub(".*batching.*", "", text)
    )
    shapes = [
        sorted((each.split("x")[:-1] for each in pair), key=lambda s: str(SEEDS) in s)
        for pair in found
    ]
    return [
        (a, b) for a, b in shapes if len(a) > 1 and len(b) > 2 and str(SEEDS) in set(b) - set(a)
    ]


def test_a_tall_product_is_found():
    product = jax.jit(jax.vmap(lambda K: K.T @ PLANT.R))
    assert tall_products(product.lower(jax.numpy.ones((SEEDS, 3, 3))).as_text())


# The engine and the rule are traced apart, so each rule needs only one engine and one precision.
@pytest.mark.slow
@pytest.mark.parametrize(
    ("kind", "method", "x64"), [(k, *ENGINES[i % 4]) for i, k in enumerate(KINDS)]
)
def test_lowers_for_cuda_and_tpu_with_no_call_to_the_host(kind, method, x64):
    method = "step" if kind in LAWS else method

    def regret(plant, controller):
        return jaxlqr.expected_regret(plant, controller, 10**5, seeds=SEEDS, method=method)

    with jax.enable_x64(x64), mock.patch("jax.default_backend", lambda: "gpu"):
        traced = jax.jit(jax.value_and_grad(regret, (0, 1)) if kind in DIFFERENTIATED else regret)
        export = jax.export.export(traced, platforms=["cuda", "tpu"])
        text = export(PLANT, KINDS[kind](K0)).mlir_module()
    targets = set(re.findall(r"custom_call @(\w+)", text))
    assert "stablehlo.while" in text and "optimization_barrier" in text
    assert not [target for target in targets if re.search("callback|lapack|python", target)]
    assert ("xf64>" in text) == x64
    assert not tall_products(text)
