"""Every controller, under both engines and with its gradient, lowers for accelerators."""

import re

import jax
import pytest
from common import KINDS, problem

import jaxlqr

PLANT, K0 = problem("wang_janson")


@pytest.mark.parametrize("platform", ["cuda", "tpu"])
@pytest.mark.parametrize("method", ["step", "leap"])
@pytest.mark.parametrize(
    "kind",
    [kind if kind == "fixed" else pytest.param(kind, marks=pytest.mark.slow) for kind in KINDS],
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
