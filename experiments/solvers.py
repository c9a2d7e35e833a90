"""Print the DAREX table of docs/methods/solvers.md, given the benchmark as JSON.

python experiments/solvers.py darex.json

Each case has a name, A, B, Q, R, perhaps S, the reference P, and the other solvers' errors.
"""

import json
import sys
from pathlib import Path

import jax
import numpy as np
import pandas as pd

import jaxlqr

if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    others, errors = ("scipy", "slycot", "quantecon"), {}
    for case in json.loads(Path(sys.argv[1]).read_text("utf-8")):
        P = jaxlqr.dare(*(np.array(case[name]) for name in "ABQRS" if name in case)).P
        own = np.linalg.norm(P - np.array(case["P"])) / np.linalg.norm(case["P"])
        errors[case["name"]] = [own, *(case[f"err_{name}"] for name in others)]
    table = pd.DataFrame(errors, ["jaxlqr", *others]).T
    print(pd.concat([table, table.agg(["median", "max"])]).to_string(float_format="{:.0e}".format))
