"""The coarse leap: a long segment of a loop that need not have mixed, or even be stable.

The segment is cut into J blocks of ℓ steps, with ℓ a power of two and J a thousand or more. The
states xⱼ between the blocks are stepped exactly: xⱼ₊₁ = F^ℓ xⱼ + vⱼ, where vⱼ has the covariance
C = Σ_{t<ℓ} Fᵗ GGᵀ Fᵗᵀ. That path carries all that is slow, and the guard is checked on it.

What happens within the blocks is a sum of J like terms, and is drawn given the path:

- S = Σ x xᵀ is first taken as its expectation, block by block, given each block's first state.
- M = Σ ξ xᵀ is a martingale with that variance. The path explains a part of it, since each vⱼ is
  a sum of its block's ξ. That part is computed, and the rest is drawn as a Gaussian.
- S then gets the fluctuation that M and N = Σ ξ ξᵀ cause within a block.

The error falls as n/J, whatever the loop's mixing time.

Near the guard the blocks must be short. If a trip is then too far off for the grid to reach, its
time is drawn from its rate, by `crossing.py`, and the steps before it are leapt with no guard.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxlqr._base.node import select
from jaxlqr._base.types import AnyArray, Real, SameTree
from jaxlqr._kernels.generator import normal, uniform
from jaxlqr._kernels.lanes import if_any, namespace
from jaxlqr.engines.leaps.crossing import crossing
from jaxlqr.engines.leaps.stationary import (
    MIXING_TIMES,
    bartlett,
    least_mixing,
    noise_reach,
    root_of,
)
from jaxlqr.engines.stepping.loop import ClosedLoop, Moments, Played
from jaxlqr.linalg.lyapunov import series
from jaxlqr.linalg.squaring import swell_of

_BLOCKS_PER_MIXING_TIME = 2.5  # at up to 8 states, and more in proportion above
_LEAST_DOUBLINGS = 2  # shorter blocks would save too little
_MOST_DOUBLINGS = 40  # so a block has at most 2⁴⁰ steps, a thousandth of the longest run
_SMALL = 8  # states
_SHORTEST_WHEN_SMALL = 2**18  # steps. A small plant steps a shorter segment quickly.
_GROWTH_DOUBLINGS = 6  # an unstable mode must need 64 blocks or more to grow severalfold
_SLOWER = 4  # a learned loop may be so much slower than the usual ones
_REACH = 16  # times the least number of blocks, up to which a trip is waited for on the grid
_RARE = 100  # mixing times between trips, from which on they come as a Poisson process
_ROOM = 0.25  # the share of the guard's bound that one block's noise may reach
_ROUNDING = 0.02  # the most for the estimate of what squaring loses, which errs on the high side
# A polynomial q with q(a)² = 1 − a to within 0.01 on [0, 1]. It stands for a matrix's square root.
_ROOT = 1.00233, -0.62697, 1.12841, -4.44617, 6.23322, -3.20059


class CoarseLeap(NamedTuple):
    """What the coarse leap drew."""

    moments: Moments
    played: Played
    blocks: Array
    tripped: Array
    ok: Array  # if not, the segment must be stepped


class Grid(NamedTuple):
    """The blocks into which a segment is cut."""

    loop: ClosedLoop  # of the states between blocks
    doublings: Array  # ℓ is 2 to this power
    inverse_root: Array  # of C
    ok: Array
    length: Array  # of the steps that it stands for
    crossed: Array  # they end in a trip whose time was drawn
    crossing: Array  # the state at that trip


def least_blocks(n: int, mixing_times: Real) -> Real:
    """Return the fewest blocks into which a segment is cut."""
    return _BLOCKS_PER_MIXING_TIME * mixing_times * max(1, n / _SMALL)


def fewest_steps(n: int, mixing_times: Real) -> Real:
    """Return the fewest steps that a coarse leap can take."""
    return least_blocks(n, mixing_times) * 2**_LEAST_DOUBLINGS


def shortest(n: int, mixing_times: Real) -> Real:
    """Return the fewest steps that are worth one, where a run may do without."""
    steps = fewest_steps(n, mixing_times)
    return namespace(steps).maximum(steps, _SHORTEST_WHEN_SMALL * (n <= _SMALL))


def may_be_needed(n: int, gap: float, longest: int) -> bool:
    """Say whether loops with about this 1 − ρ could meet a long segment that has not mixed."""
    least = shortest(n, MIXING_TIMES)
    return bool(longest >= least and gap * least < _SLOWER * least_mixing(n, MIXING_TIMES))


def _doubled(
    F: Array, doublings: Array, double: Callable[..., SameTree], first: SameTree
) -> tuple[Array, SameTree]:
    """Apply double(F^ℓ, ℓ, state) for ℓ = 1, 2, 4, …, so many times. Also return the last power.

    Reverse mode repeats the turns, and does not store them. It would otherwise fill room for all
    of them in every segment, even in one that takes no coarse leap.
    """

    def turn(k: Array, carry: tuple[Array, SameTree]) -> tuple[Array, SameTree]:
        power, state = carry
        is_busy = k < doublings

        def onward() -> tuple[Array, SameTree]:
            held = jnp.where(is_busy, power, 0)
            moved = held @ held, double(held, 2.0 ** jnp.asarray(k, F.dtype), state)
            return select(is_busy, moved, carry)

        return if_any(is_busy, onward, carry)

    def all_turns() -> tuple[Array, SameTree]:
        return lax.fori_loop(0, _MOST_DOUBLINGS, turn, (F, first))

    return jax.checkpoint(all_turns, prevent_cse=False)()


def _spread(F: Array, doublings: Array, W: Array) -> tuple[Array, Array]:
    """Return F^ℓ, and Σ_{t<ℓ} Fᵗ W Fᵗᵀ."""
    return _doubled(F, doublings, lambda power, _, X: X + power @ X @ power.T, W)


def _accumulated(F: Array, doublings: Array, W: Array) -> Array:
    """Return Σ_{t<ℓ} Σ_{s<t} Fˢ W Fˢᵀ: a block's Σ x xᵀ, from zero, under noise of covariance W."""

    def double(power: Array, length: Array, sums: tuple[Array, Array]) -> tuple[Array, Array]:
        last, total = sums
        return last + power @ last @ power.T, total + length * last + power @ total @ power.T

    _, (_, total) = _doubled(F, doublings, double, (W, jnp.zeros_like(W)))
    return total


def _convolved(F: Array, doublings: Array, X: Array) -> Array:
    """Return Σ_{t<ℓ} F^(ℓ−1−t) X Fᵗ."""
    _, total = _doubled(F, doublings, lambda power, _, X: power @ X + X @ power, X)
    return total


def _choose_doublings(loop: ClosedLoop, mixing_times: AnyArray, constant: Array | None) -> Array:
    """Return the longest blocks that leave enough of them, and within which little can happen.

    They end where the powers of F swell so far that squaring them would bias the sums.
    """
    F = loop.F
    n = len(loop.F)
    steps = jnp.maximum(loop.length, 1).astype(F.dtype)
    most = jnp.floor(jnp.log2(steps / least_blocks(n, mixing_times))).astype(int)
    most_swell = (_ROUNDING / float(jnp.finfo(F.dtype).eps)) ** (2 / 3)

    def look(power: Array, _: Array, state: tuple[Array, ...]) -> tuple[Array, ...]:
        C, is_sound, quiet, tame = state
        is_sound &= swell_of(power) <= most_swell
        C = C + power @ C @ power.T
        reach = noise_reach(C[loop.shown, loop.shown], steps)
        is_quiet = reach**2 < _ROOM * loop.bound
        if constant is not None:  # which carries the state toward the guard
            is_quiet &= (reach + jnp.linalg.norm(power @ (power @ constant))) ** 2 < loop.bound
        is_tame = jnp.abs(jnp.trace(power)) <= 2 * n
        return C, is_sound, quiet + (is_quiet & is_sound), tame + is_tame

    ahead = jnp.where(most > 0, jnp.minimum(most + _GROWTH_DOUBLINGS, _MOST_DOUBLINGS), 0)
    none = jnp.zeros((), int)
    first: tuple[Array, ...] = loop.G @ loop.G.T, jnp.array(True), none, none
    _, (*_, quiet, tame) = _doubled(F, ahead, look, first)
    steady = jnp.where(tame < ahead, tame - _GROWTH_DOUBLINGS, most)
    return jnp.minimum(jnp.minimum(most, quiet), steady)


def _past_the_guard(
    loop: ClosedLoop, doublings: Array, mixing_times: AnyArray, words: Array
) -> tuple[ClosedLoop, Array]:
    """Where the grid could not reach a trip, end the segment at a drawn one, and lift its bound.

    Also return the state at that trip.
    """
    F = loop.F
    bound = loop.bound
    n = len(loop.F)
    reach = _REACH * least_blocks(n, mixing_times) * 2.0 ** jnp.maximum(doublings, 0)
    stationary = series(F, loop.G @ loop.G.T, careful=False)
    is_hard = stationary.ok & (loop.length > reach) & (jnp.sum(loop.x[loop.shown] ** 2) < bound / 2)

    def drawn() -> tuple[ClosedLoop, Array]:
        covariance = jnp.where(is_hard, stationary.X, jnp.eye(n, dtype=F.dtype))
        rate, direction = crossing(F, covariance, bound, loop.shown)
        is_far = is_hard & (rate * jnp.maximum(reach, _RARE / stationary.gap) < 1)
        key = jax.random.wrap_key_data(words[::-1], impl="threefry2x32")
        wait = -jnp.log(uniform(key, (), F.dtype)) / rate
        length = jnp.clip(wait, shortest(n, mixing_times), loop.length).astype(loop.length.dtype)
        free = loop._replace(length=length, bound=jnp.full_like(bound, jnp.inf))
        return select(is_far, free, loop), direction * jnp.sqrt(bound)

    return if_any(is_hard, drawn, (loop, loop.x))


def lay_grid(
    loop: ClosedLoop,
    mixing_times: AnyArray,
    allowance: AnyArray,
    words: Array,
    constant: Array | None = None,
) -> Grid:
    """Cut a segment into blocks, of which at most `allowance` are played.

    `constant` is the part of the state that never changes, if there is one.
    """
    fixed, mixing_times, constant = lax.stop_gradient((loop, mixing_times, constant))
    free, at_trip = _past_the_guard(
        fixed, _choose_doublings(fixed, mixing_times, constant), mixing_times, words
    )
    crossed = free.length < loop.length
    loop = loop._replace(length=free.length, bound=free.bound)
    doublings = _choose_doublings(free, mixing_times, constant)
    ok = doublings >= _LEAST_DOUBLINGS
    doublings = jnp.where(ok, doublings, 0)
    power, C = _spread(loop.F, doublings, loop.G @ loop.G.T)
    factor = root_of(loop, C)
    ok &= factor.ok
    blocks = jnp.minimum(loop.length >> doublings, allowance).astype(loop.length.dtype)
    grid = loop._replace(
        F=jnp.where(ok, power, 0),
        G=jnp.pad(factor.root, ((0, 0), (0, len(loop.explores)))),
        key=words,
        start=jnp.zeros_like(loop.start),
        length=blocks * ok,
        explores=jnp.zeros_like(loop.explores),
    )
    return Grid(grid, doublings, factor.inverse, ok & (blocks > 0), free.length, crossed, at_trip)


def fill_in(loop: ClosedLoop, grid: Grid, path: Moments, played: Played) -> CoarseLeap:
    """Draw the sums of all steps, given those of the states between the blocks."""
    n, p = loop.G.shape
    G = loop.G
    k = grid.doublings
    F = jnp.where(grid.ok, loop.F, 0)
    covered = (played.steps << k).astype(loop.length.dtype)
    blocks, steps = (jnp.maximum(v, 1).astype(F.dtype) for v in (played.steps, covered))
    key = jax.random.wrap_key_data(~grid.loop.key, impl="threefry2x32")
    Z, W = jnp.split(normal(key, (p, n + p), F.dtype), [n], axis=1)

    _, from_the_path = _spread(F, k, path.S)
    expected = from_the_path + _accumulated(F, k, blocks * G @ G.T)
    factor = root_of(loop, expected)

    def explained(U: Array) -> Array:
        """Return E[M | U] for U = C⁻¹ Σ vⱼ xⱼᵀ."""
        return G.T @ _convolved(F.T, k, U)

    def overlap(Z: Array) -> Array:
        """Apply the covariance of M's explained part, where all of M has the covariance I."""
        pulled = _convolved(F, k, G @ Z @ factor.inverse)
        U = grid.inverse_root.T @ (grid.inverse_root @ pulled) @ path.S
        return explained(U) @ factor.inverse.T

    def horner(total: Array, coefficient: Array) -> tuple[Array, None]:
        return overlap(total) + coefficient * Z, None

    highest, *lower = _ROOT[::-1]
    unexplained, _ = lax.scan(horner, highest * Z, jnp.array(lower, F.dtype))
    M = explained(grid.inverse_root.T @ path.M[:n]) + unexplained @ factor.root.T

    freedom = jnp.maximum(steps, 4 * p)
    N_root = bartlett(W, freedom)
    N = N_root @ N_root.T * (steps / freedom)
    push = G @ M @ F.T
    surplus = push + push.T + G @ (N - steps * jnp.eye(p, dtype=F.dtype)) @ G.T
    S = expected + _accumulated(F, k, surplus) * (blocks / steps)

    # Less than one block is left over at the end, and the sums are stretched to cover it.
    is_whole = played.steps == grid.length >> k
    length = jnp.where(is_whole, grid.length, covered)
    crossed = grid.crossed & is_whole
    x = jnp.where(crossed, grid.crossing, path.x)
    stretch = jnp.maximum(length, 1).astype(F.dtype) / steps
    moments = Moments(
        x, stretch * (S + S.T) / 2, jnp.sqrt(stretch) * M, stretch * N[:, loop.disturbances :]
    )
    ok = grid.ok & (played.steps > 0) & factor.ok & root_of(loop, lax.stop_gradient(S)).ok
    tripped = crossed | (played.steps < grid.loop.length)
    return CoarseLeap(moments, Played(length, played.peak), played.steps, tripped, ok)
