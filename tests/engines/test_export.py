"""Every controller, and both engines with their gradients, lower for accelerators."""

import re

import jax
import pytest
from common import KINDS, LAWS, problem

import jaxlqr

PLANT, K0 = problem("wang_janson")


ENGINES = [("step", True), ("leap", False), ("leap", True), ("step", False)]
# The derivatives that are written by hand are the engines' and the solvers'. These meet them all.
DIFFERENTIATED = *list(KINDS)[: len(ENGINES)], "irlqr", "mpc"


# The engine and the rule are traced apart, so each rule needs only one engine and one precision.
@pytest.mark.slow
@pytest.mark.parametrize(
    ("kind", "method", "x64"), [(k, *ENGINES[i % 4]) for i, k in enumerate(KINDS)]
)
def test_lowers_for_cuda_and_tpu_with_no_call_to_the_host(kind, method, x64):
    method = "step" if kind in LAWS else method

    def regret(plant, controller):
        return jaxlqr.expected_regret(plant, controller, 10**5, seeds=8, method=method)

    with jax.enable_x64(x64):
        traced = jax.jit(jax.value_and_grad(regret, (0, 1)) if kind in DIFFERENTIATED else regret)
        export = jax.export.export(traced, platforms=["cuda", "tpu"])
        text = export(PLANT, KINDS[kind](K0)).mlir_module()
    targets = set(re.findall(r"custom_call @(\w+)", text))
    assert "stablehlo.while" in text
    assert not [target for target in targets if re.search("callback|lapack|python", target)]
    assert ("xf64>" in text) == x64
