"""Every controller and both engines, with their gradients, lower for accelerators."""

import re

import jax
import pytest
from common import KINDS, problem

import jaxlqr

PLANT, K0 = problem("wang_janson")


TARGETS = [("step", "cuda"), ("leap", "tpu"), ("leap", "cuda"), ("step", "tpu")]


# The engine and the rule are traced apart, so each rule needs only one engine.
@pytest.mark.slow
@pytest.mark.parametrize(
    ("kind", "method", "platform"), [(k, *TARGETS[i % 4]) for i, k in enumerate(KINDS)]
)
def test_lowers_with_no_call_to_the_host(kind, method, platform):
    def regret(plant, controller):
        return jaxlqr.expected_regret(plant, controller, 10**5, seeds=8, method=method)

    # The value alone and the value under differentiation use the same primitives.
    with jax.enable_x64(platform == "cuda"):
        traced = jax.jit(jax.value_and_grad(regret, (0, 1)))
        text = jax.export.export(traced, platforms=[platform])(PLANT, KINDS[kind](K0)).mlir_module()
    targets = set(re.findall(r"custom_call @(\w+)", text))
    assert "stablehlo.while" in text
    assert not [target for target in targets if re.search("callback|lapack|python", target)]
    assert ("xf64>" in text) == (platform == "cuda")
