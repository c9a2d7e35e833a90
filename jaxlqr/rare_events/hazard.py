"""How often noise alone takes a sound loop past the guard on the state.

That takes a few unlucky steps, at any time in an epoch, so it is a rate. Excursions are counted by
their last step outside: the rate is the chance that the state is outside now, and stays inside
after. The state is drawn from its stationary law, tilted so that it is often outside.
"""

import numpy as np

_DRAWS = 8  # for each loop. The rates of many loops are averaged.
_LONGEST = 300  # steps for which a state is watched to stay inside
_NEGLIGIBLE = 160  # largest variances from the mean to the bound: no horizon shows such a trip


def trip_rate(
    F: np.ndarray,
    G: np.ndarray,
    states: np.ndarray,
    bound: np.ndarray,
    generator: np.random.Generator,
) -> np.ndarray:
    """Return an unbiased estimate for each loop x' = F x + G ξ, whose covariance is `states`."""
    variances, axes = np.linalg.eigh(states)
    variances = np.maximum(variances, 0)
    rates = np.zeros(len(F))
    near = np.flatnonzero(bound - variances.sum(1) < _NEGLIGIBLE * variances[:, -1])
    if not len(near):
        return rates
    F, G, variances, axes, bound = (a[near] for a in (F, G, variances, axes, bound[:, None]))
    low = np.zeros_like(bound)
    high = 1 / variances[:, -1:]
    for _ in range(50):  # the tilt at which the mean of ‖x‖² is the bound
        tilt = (low + high) / 2
        short = (variances / (1 - tilt * variances)).sum(1, keepdims=True) < bound
        low = np.where(short, tilt, low)
        high = np.where(short, high, tilt)
    widening = 1 / (1 - low * variances)
    draws = generator.normal(size=(*variances.shape, _DRAWS))
    x = axes @ (np.sqrt(variances * widening)[..., None] * draws)
    size = (x**2).sum(1)
    weights = (size > bound) * np.exp((np.log(widening).sum(1, keepdims=True) - low * size) / 2)
    slowest = np.abs(np.linalg.eigvals(F)).max()
    for _ in range(int(min(3 / (1 - slowest) + len(x[0]), _LONGEST))):
        x = F @ x + G @ generator.normal(size=(len(G), G.shape[2], _DRAWS))
        weights *= (x**2).sum(1) <= bound
    rates[near] = weights.mean(1)
    return rates
