"""What a controller is told about the plant: the cost and the noise."""

from jax import Array

from jaxlqr._base.errors import InputError
from jaxlqr._base.record import Record
from jaxlqr._base.types import AnyArray, Matrix
from jaxlqr._kernels.lanes import namespace
from jaxlqr.plants.world import Limits


class Known(Record, unpacks=3):
    """All that a controller is told about the plant. It unpacks as `Q, R, covariance`.

    Attributes:
        Q: The weight of the state in the cost, of shape (n, n). On an `OutputPlant` it weighs y.
        R: The weight of the input, of shape (m, m).
        covariance: The noise's covariance Σw, of shape (n, n). On an `OutputPlant` it is None.
        S: The cross term of the cost xᵀQx + 2xᵀSu + uᵀRu, of shape (n, m), or None. Pass it on,
            as in `jaxlqr.dare(A, B, known.Q, known.R, known.S)`.
        limits: For a `Stepwise` law on a plant that saturates, the pair (low, high) of its inputs,
            each of shape (m,). Otherwise None.

    Example:
        >>> float(controllers.Known(np.eye(2), np.eye(1), 4 * np.eye(2)).sigma)
        2.0
    """

    Q: Matrix
    R: Matrix
    covariance: Matrix
    S: Matrix | None = None
    limits: Limits | None = None

    @property
    def sigma(self) -> AnyArray:
        """The noise's root-mean-square size for one state."""
        if self.covariance is None:
            raise InputError("On an OutputPlant the noise is not told, so there is no known.sigma.")
        return (self.covariance.trace() / len(self.Q)) ** 0.5

    @property
    def cross(self) -> Matrix:
        """S, or zeros where the cost has no cross term."""
        blank = namespace(self).zeros((len(self.Q), len(self.R)), self.Q.dtype)
        return blank if self.S is None else self.S

    @property
    def joint(self) -> Array:
        """The matrix C for which a step costs zᵀCz, with z = (x, u)."""
        return namespace(self).block([[self.Q, self.cross], [self.cross.T, self.R]])

    def under(self, K: Matrix) -> Matrix:
        """Return the matrix that weighs the state when u = K x."""
        weight = self.Q + K.T @ self.R @ K
        return weight if self.S is None else weight + self.S @ K + (self.S @ K).T
