"""Code that cannot travel to a worker by value."""

import pytest

from jaxlqr import ResultWarning
from jaxlqr.execution.shipping import with_its_code

pytest.importorskip("cloudpickle")


def test_a_late_import_of_ones_own_module_is_named(recwarn):
    def of_packages():
        import json

        import scipy.linalg

        return json, scipy

    def of_ones_own():
        def inner():
            from common import problem

            return problem

        return inner

    with_its_code(of_packages)
    assert not recwarn
    with pytest.warns(ResultWarning, match="imports common within a function"):
        with_its_code([of_ones_own])
