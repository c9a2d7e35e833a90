"""Print the DAREX table of docs/solvers.md, given the benchmark as JSON.

python experiments/solvers.py darex.json

Each case has a name, A, B, Q, R, perhaps S, the reference P, and the other solvers' errors.
"""

import json
import sys
from pathlib import Path

import jax
import numpy as np

import jaxlqr

if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    others = "scipy", "slycot", "quantecon"
    print(f"| Case | n | jaxlqr | {' | '.join(others)} |\n" + "|---" * 6 + "|")
    for case in json.loads(Path(sys.argv[1]).read_text("utf-8")):
        P = jaxlqr.dare(*(np.array(case[name]) for name in "ABQRS" if name in case)).P
        errors = [np.linalg.norm(P - np.array(case["P"])) / np.linalg.norm(case["P"])]
        errors += [case[f"err_{name}"] for name in others]
        print(
            f"| {case['name']} | {len(P)} | "
            + " | ".join(f"{e:.0e}" if e else "0" for e in errors)
            + " |"
        )
