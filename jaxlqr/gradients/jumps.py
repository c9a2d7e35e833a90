"""The part of expected regret's slope that comes from decisions that flip.

Each seed gets its own direction v of signs, and is run again at θ ± hv and θ ± hv/2 on its own
noise. With r(s) = f(θ + s hv) − f(θ − s hv) − 2s hv·∇f, which is what its gradient leaves
unexplained, (8 r(½) − r(1)) v / 6h has the jumps' part as its mean, up to O(h⁴). That is four runs,
however many parameters there are. A seed that flips nothing adds nothing.

A loop that grows until the guard trips has a regret like a saw, with steep teeth that the jumps
take back. Such a seed's ∇f is left out of both parts of its sum, which keeps the mean.
"""

import dataclasses
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from jaxlqr._base.types import Vector
from jaxlqr.gradients.decisions import Decisions
from jaxlqr.gradients.samples import Mode, Regret, Sample
from jaxlqr.gradients.window import Arrays, Parameter, Window, windows_of

_HALVINGS = 16  # of the window, after which regret is taken to jump at the very point
# Of the difference between two seeds, how much one seed's two ends may differ. A rare branch's
# chance then grows about e-fold over a step, which biases the slope by 0.2%.
_DECORRELATION = 1.2
_BY_CHANCE = 6  # flips, that a window may hold beyond that
_BENDS = 6  # flips at a steady rate give the fourth difference 5 times the mean square of r
_SCOUTING = 1.5  # steps
_GLANCING = 0.25  # steps, over which a smooth regret strays from its gradient by under `_ROUGH`
_ROUGH = 0.01  # of itself
_SUSPECTS = 8  # seeds, in which a hidden jump is looked for
_POINTS = 16  # on each of them, in each round
_ROUNDS = 4


class Jumps(NamedTuple):
    """What the seeds show of the jumps."""

    window: Window
    changes: Vector  # for each seed: their estimated sum over one step along its direction
    teeth: Arrays  # the gradients that `changes` take for zero
    largest: float = 0.0  # of the jumps that count; inf if regret jumps at the very point
    # Where none counts, but some lie at the window's rim: what those suggest for all seeds' sum.
    missed: float = 0.0
    may_abort: bool = False  # some seed starts or stops aborting nearby

    def terms(self) -> Arrays:
        """Return each seed's estimate of the jumps' part of the gradient."""
        directions = self.window.directions
        return {
            key: (self.changes * (directions[key] * factor).T).T - self.teeth[key] + 0.0  # not −0
            for key, factor in self.window.per_unit().items()
        }


def effective_count(sizes: Vector) -> float:
    """Return the number of jumps of one size whose variance is as uncertain as that of these."""
    squares = np.float64(sizes / (np.abs(sizes).max() or 1)) ** 2
    return float(squares.sum() ** 2 / (np.sum(squares**2) or 1))


class _Ends(NamedTuple):
    """For each seed: its runs at the two ends of a window."""

    window: Window
    unexplained: Vector  # r, or 0 if a run has no finite regret
    bend: Vector  # the second difference over the ends and the centre, likewise
    flipped: Vector
    apart: Vector  # the two ends' branches differ
    lost: Vector  # an end has no finite regret, though the centre has
    redrawn: Vector  # the leap took other steps, and so other noise
    aborts: bool  # some seed does at one end only


@dataclasses.dataclass(frozen=True)
class _Search:
    """The runs around a sample of gradients."""

    regret: Regret
    seeds: np.ndarray
    centre: Sample
    hidden: bool  # a branch may not show a decision

    def _glance(self, window: Window, radius: float, places: np.ndarray) -> list[Sample]:
        """Run some seeds at two ends of the first seed's direction, which compiles nothing."""
        ends = [window.moved(side * radius, slice(1)) for side in (1, -1)]
        points = [{key: values[0, ...] for key, values in end.items()} for end in ends]
        return self.regret.samples(points, self.seeds[places], Mode.GLANCE)

    def is_rough(self, window: Window) -> bool:
        """Say if over a short step some seed's regret changes otherwise than its gradient says."""
        places = np.arange(min(self.regret.few, len(self.seeds)))
        up, down = self._glance(window, _GLANCING, places)
        first = window._replace(directions={k: v[:1] for k, v in window.directions.items()})
        foretold = 2 * _GLANCING * first.along(self.centre.gradients)[places]
        with np.errstate(invalid="ignore"):
            unexplained = np.abs(up.regret - down.regret - foretold)
        return bool(np.any(unexplained > _ROUGH * np.abs(self.centre.regret[places])))

    def scouts(self, window: Window) -> tuple[bool, bool]:
        """Say if one of the most extreme seeds flips beyond the window, and if one aborts."""
        centre = self.centre
        ranks = (np.argsort(np.argsort(v)) for v in (centre.regret, centre.outcome.peak_state))
        scouts = np.argsort(np.maximum(*ranks))[-self.regret.few :]
        found = self._glance(window, _SCOUTING, scouts)
        flip = any((each.branch != centre.branch[scouts]).any() for each in found)
        return flip, any(each.outcome.abort_time.any() for each in found)

    def ends(self, window: Window, slopes: Arrays) -> _Ends:
        """Run every seed at its two ends."""
        centre = self.centre
        points = window.moved(1.0), window.moved(-1.0)
        up, down = self.regret.samples(points, self.seeds, Mode.APART)
        with np.errstate(invalid="ignore"):
            unexplained = up.regret - down.regret - 2 * window.along(slopes)
            bend = up.regret + down.regret - 2 * centre.regret
        has_regret = np.isfinite(centre.regret)
        is_finite = np.isfinite(unexplained) & has_regret
        return _Ends(
            window=window,
            unexplained=np.where(is_finite, unexplained, 0),
            bend=np.where(is_finite, bend, 0),
            flipped=is_finite & ((up.branch != centre.branch) | (down.branch != centre.branch)),
            apart=is_finite & (up.branch != down.branch),
            lost=has_regret & ~is_finite,
            redrawn=up.outcome.leapt != down.outcome.leapt,
            aborts=bool(np.any(up.outcome.abort_time != down.outcome.abort_time)),
        )

    def is_too_wide(self, outer: _Ends, inner: _Ends, counted: Vector) -> bool:
        """Say whether a seed's runs in a window differ by more than independent seeds do."""
        has_regret = np.isfinite(self.centre.regret)
        regrets = np.float64(self.centre.regret[has_regret])
        counts = np.unique(self.centre.branch[has_regret], return_counts=True)[1]
        unlike = counts.sum() - np.sum(counts**2) / counts.sum()
        spread = 2 * counts.sum() * regrets.var()
        wide, narrow = (np.float64(e.unexplained * (e.flipped | counted)) for e in (outer, inner))
        allowed = _DECORRELATION * spread + _BY_CHANCE * np.max(narrow**2)
        # Around a narrow peak the two ends agree with each other, and not with the centre.
        flips = np.sum(np.where(outer.apart, 1, 2 * outer.flipped))
        bends = np.float64(outer.bend - 4 * inner.bend) * (outer.flipped | inner.flipped | counted)
        return bool(
            outer.lost.sum() > 2 * np.sum(~has_regret)
            or flips > _DECORRELATION * unlike + _BY_CHANCE * inner.flipped.any()
            or np.sum(wide**2) > allowed
            or np.sum(bends**2) > _BENDS * allowed
        )

    def shows_jump(self, ends: _Ends, suspicion: Vector) -> bool:
        """Say whether a seed flips. To find a hidden jump, zoom in on some seeds' roughest place.

        A jump keeps its size there, and a kink or a curve does not.
        """
        if ends.flipped.any() or not self.hidden:
            return bool(ends.flipped.any())
        places = np.repeat(np.argsort(np.abs(suspicion) * ~ends.redrawn)[-_SUSPECTS:], _POINTS)
        rows = np.arange(len(places) // _POINTS)
        low, high, size = np.outer([-1.0, 1, 0], np.ones(len(rows)))
        for _ in range(_ROUNDS):
            radii = np.linspace(low, high, _POINTS, axis=1)
            moved = ends.window.moved(radii.ravel(), places)
            (found,) = self.regret.samples([moved], self.seeds[places], Mode.APART)
            regrets, leapt = (v.reshape(radii.shape) for v in (found.regret, found.outcome.leapt))
            with np.errstate(invalid="ignore"):
                roughness = np.nan_to_num(np.abs(np.diff(regrets, 3)), posinf=0)
            roughness *= leapt[:, 3:] == leapt[:, :-3]
            at = roughness.argmax(1)
            low, high = radii[rows, at], radii[rows, at + 3]
            last, size = size, roughness[rows, at]
            is_rough = size > np.sqrt(np.finfo(regrets.dtype).eps) * np.abs(regrets).max(1)
            if not is_rough.any():
                break
        return bool(np.any(is_rough & (size > last / 2)))

    def missed(self, rim: _Ends) -> float:
        """Return what the centre may lack, if jumps show only in a window's outer half.

        The inner half expects at most three. In a log-concave tail, the more that the outer half
        has, the fewer has the centre.
        """
        if not self.shows_jump(rim, rim.unexplained):
            return 0.0
        sizes = rim.unexplained * (rim.flipped | self.hidden)
        return float(np.abs(sizes).max()) * 3 / max(effective_count(sizes), 3)


def _measure(search: _Search, none: Jumps) -> Jumps:
    """Run every seed in the window of `none`, and narrow it as far as need be."""
    centre, hidden, window = search.centre, search.hidden, none.window
    sizes = np.abs(centre.regret)
    is_steep = window.slope(centre.gradients) > np.maximum(sizes, np.nanmedian(sizes))
    teeth = {key: np.where(is_steep, slopes.T, 0).T for key, slopes in centre.gradients.items()}
    gentle = {key: centre.gradients[key] - teeth[key] for key in teeth}
    outer = search.ends(window, gentle)
    none = none._replace(may_abort=none.may_abort or outer.aborts)
    rim = None
    for _ in range(_HALVINGS):
        if not (hidden or outer.flipped.any() or outer.lost.any()):
            break
        inner = search.ends(outer.window.halved(), gentle)
        if search.is_too_wide(outer, inner, is_steep | hidden):
            rim, outer = outer, inner
            continue
        changes = ~(outer.lost | inner.lost) * (8 * inner.unexplained - outer.unexplained) / 6
        if not search.shows_jump(outer, changes):
            break
        counted = outer.flipped | inner.flipped | is_steep | hidden
        # A jump shows whole in r, with a cubic term, and by a sixth or more in `changes`.
        in_r = np.abs([outer.unexplained, inner.unexplained]).max(0)
        largest = float(np.max(counted * np.minimum(in_r, 6 * np.abs(changes))))
        return Jumps(outer.window, counted * changes, teeth, largest, may_abort=none.may_abort)
    else:
        return none._replace(largest=np.inf)
    return none if rim is None else none._replace(window=rim.window, missed=search.missed(rim))


def find_jumps(
    regret: Regret,
    values: Arrays,
    parameters: Mapping[Any, Parameter],
    seeds: range,
    centre: Sample,
    decisions: Decisions,
    draw: int = 0,
) -> Jumps:
    """Return the jumps around a sample of gradients. Each `draw` has other directions."""
    search = _Search(regret, np.asarray(seeds), centre, decisions.hidden)
    windows, long = windows_of(values, parameters, centre, (regret.seed, draw))
    window = windows[0]
    if decisions.foreign and not search.hidden:
        search = dataclasses.replace(search, hidden=any(map(search.is_rough, windows)))
    none = Jumps(window, np.zeros(len(seeds)), dict.fromkeys(values, 0.0))
    has_threshold = any(parameters[k].allowed.threshold and window.steps[k].any() for k in values)
    agree = (centre.branch == centre.branch[0]).all()
    if agree and not (search.hidden or has_threshold):
        flip, abort = search.scouts(window) if decisions.names else (False, False)
        if not flip:
            return none
        none = none._replace(may_abort=abort)
    for each in windows:
        found = _measure(search, none._replace(window=each))
        if found.largest or found.missed or found.may_abort:
            return found
    # A step that suits the typical seed can be too short to flip a branch that costs far more.
    if long and (not agree or (search.hidden and decisions.foreign)):
        further = _measure(search, none._replace(window=long))
        if 0 < further.largest + further.missed < np.inf and not further.may_abort:
            return further
    return found
