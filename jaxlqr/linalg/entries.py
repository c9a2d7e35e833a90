"""Small matrices whose entries are separate numbers.

Under `vmap` each entry is a vector over the batch, so a CPU does all the arithmetic at its full
width, and moves nothing. The program grows as the cube of the size.
"""

import dataclasses
import functools
import itertools

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxlqr.linalg.factor import Cholesky


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Entries:
    """A matrix, by (row, column). An entry that is absent is zero, and costs nothing."""

    at: dict[tuple[int, int], Array]

    @property
    def T(self) -> "Entries":
        """The transpose."""
        return Entries({(j, i): value for (i, j), value in self.at.items()})

    def __add__(self, other: "Entries") -> "Entries":
        both = {key: lax.add(self.at[key], other.at[key]) for key in self.at if key in other.at}
        return Entries(self.at | other.at | both)

    def __matmul__(self, other: "Entries") -> "Entries":
        terms: dict[tuple[int, int], list[Array]] = {}
        for (i, k), left in self.at.items():
            for (row, j), right in other.at.items():
                if row == k:
                    terms.setdefault((i, j), []).append(lax.mul(left, right))
        return Entries({key: functools.reduce(lax.add, parts) for key, parts in terms.items()})

    def __truediv__(self, triangle: "Entries") -> "Entries":
        """Multiply by the inverse of a triangular matrix, by substitution.

        XLA would compute a product's terms again for each reader, but never a quotient.
        """
        T = triangle.at
        columns = sorted({j for _, j in T}, reverse=any(i > j for i, j in T))
        X: dict[tuple[int, int], Array] = {}
        for i, j in itertools.product(sorted({i for i, _ in self.at}), columns):
            terms = [lax.mul(X[i, k], T[k, j]) for k in columns if (i, k) in X and (k, j) in T]
            if terms or (i, j) in self.at:
                given = self.at.get((i, j), np.zeros((), T[j, j].dtype))
                X[i, j] = lax.div(functools.reduce(lax.sub, terms, given), T[j, j])
        return Entries(X)

    def cholesky(self) -> Cholesky:
        """Factor a full symmetric matrix. Where it is not positive definite, only `ok` holds."""
        n = max(self.at)[0] + 1
        L: dict[tuple[int, int], Array] = {}
        ok = jnp.array(True)
        for i in range(n):
            for j in range(i + 1):
                terms = (lax.mul(L[i, k], L[j, k]) for k in range(j))
                rest = functools.reduce(lax.sub, terms, self.at[i, j])
                L[i, j] = lax.div(rest, L[j, j]) if j < i else lax.sqrt(rest)
            ok &= (L[i, i] > 0) & (L[i, i] < jnp.inf)
        eye = Entries({(i, i): jnp.ones((), L[i, i].dtype) for i in range(n)})
        return Cholesky(Entries(L), eye / Entries(L), ok)
