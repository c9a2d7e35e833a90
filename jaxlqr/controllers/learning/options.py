"""A learner's arguments, and the parts that they name. Each is stated and checked here, once."""

import dataclasses
import functools
import math
from dataclasses import KW_ONLY
from typing import Any, ClassVar, Self

from jaxlqr import schedules
from jaxlqr._base import checks
from jaxlqr._base.errors import InputError, unknown
from jaxlqr._base.node import NONNEGATIVE, THRESHOLD, assign, fields, real, static
from jaxlqr._base.types import Given, Matrix, Real, given
from jaxlqr.controllers.contract.controller import Controller, Fallback, Traits, View
from jaxlqr.controllers.contract.known import Known
from jaxlqr.controllers.contract.sums import Fit, Sums
from jaxlqr.controllers.learning.logged import LoggedSums, as_logged
from jaxlqr.controllers.parts.doubt import Doubt
from jaxlqr.controllers.parts.forgetting import Memory
from jaxlqr.controllers.parts.opening import ExploreUntil
from jaxlqr.controllers.parts.part import Part, Timing
from jaxlqr.controllers.parts.safe_start import SafeStart
from jaxlqr.plants.units import Units

GUARD_BOUNDS = "gain_bound", "state_bound"


class Options(Controller):
    """The options of every learner: how it starts, when it updates, what it fits, and its guard.

    The guard falls back on K0 when the gain or the state grows too large.

    Args:
        start: "fixed", the default, is the paper's warm-up: it explores with noise of a set size
            for a set time. "safe" sizes the noise by its cost, leaves a gain only on evidence and
            recovers from a trip of the guard. It needs no other setting, and uses natural units.
        warmup: τ₁, the step of the first update; 200. With 1 there is no warm-up, and `prior` or
            `data` serve. A safe start leaves K0 no sooner than this.
        warmup_exploration: The standard deviation of the fixed warm-up's noise, in units of σ; 1.
        explore_until: Add that noise to the rule's gains too, before this step; 0.
        free_warmup: Steps of warm-up before step 1 that cost nothing; 0. The state is then reset.
        prior_first: With no data yet, play the prior's own Riccati gain, whatever the rule; False.
        units: "given", the default, is the paper's algorithm. "natural" explores, fits and guards
            in units set by the noise and the costs, so that the plant's own units do not matter.
        r: Updates are at ⌈τ₁ r^(2(i−1))⌉, unless `schedule` is given; 2.
        schedule: Other update times, from `jaxlqr.schedules`; None.
        trigger: "always", the default, takes every scheduled update. "det" takes one only if
            det W has doubled since the last.
        min_epoch: Refuse a scheduled update sooner than so many steps after the last; 1.
        max_epoch: Take a scheduled update from so many steps after the last on; None.
        ridge: The ridge penalty λ. None, the default, is σ², or almost zero under a safe start.
        prior: A pair (A₀, B₀) on which the penalty is centred. None, the default, is zero.
        data: Steps recorded beforehand, which enter every fit: a log from `jaxlqr.read_log`, or a
            pair (x, u) with a row for each step; None.
        memory: N, for a plant that changes. An epoch of L steps first multiplies the older data by
            exp(−L/N). Unless `schedule` is given, epochs grow to N/4 steps and no further. None,
            the default, forgets nothing.
        gain_bound: k. The guard trips if ‖K‖₂ exceeds it. None, the default, derives it from the
            warm-up, and `inf` turns it off.
        state_bound: x_b. The guard trips if ‖x‖² exceeds it. None and `inf` are as above.
        recover: After a trip, warm up again until the next update. With False, the default, the
            run aborts: it plays K0 for good.
        stabilizing: False says that K0 is only a first gain, such as zero. There is then no guard.
    """

    _: KW_ONLY
    start: str = static(default="fixed", added=True, yields=True)
    warmup: int = static(default=200, timing=True)
    warmup_exploration: Real = real(NONNEGATIVE, default=1.0)
    explore_until: int = static(default=0, added=True, yields=True)
    free_warmup: int = static(default=0, added=True)
    prior_first: bool = static(default=False, added=True)
    units: str = static(default="given", added=True)

    r: float = static(default=2.0, timing=True)
    schedule: schedules.Schedule | None = static(default=None, timing=True)
    trigger: str = static(default="always")
    min_epoch: int = static(default=1, added=True)
    max_epoch: int | None = static(default=None, added=True)

    ridge: Real | None = real(NONNEGATIVE, default=None)
    prior: Given[tuple[Matrix, Matrix] | None] = given(None)
    data: Any = dataclasses.field(default=None, metadata={"added": True})
    memory: int | None = static(default=None, added=True, yields=True)

    gain_bound: Real | None = real(THRESHOLD, default=None)
    state_bound: Real | None = real(THRESHOLD, default=None)
    recover: bool = static(default=False, added=True)
    stabilizing: bool = static(default=True, added=True)

    _words: ClassVar[dict[str, tuple[str, ...]]] = {
        "trigger": ("always", "det"),
        "units": ("given", "natural"),
        "start": ("fixed", "safe"),
    }

    def __new__(cls, *_: Any, **options: Any) -> Self:
        if "doubt" in options and "doubt" not in fields(cls):
            raise InputError(
                f"{cls.__name__} has no hint, so it takes no doubt. Leave doubt out, or use "
                "a learner that has one, such as hint_b, hint_a, hint_entries or structured."
            )
        return super().__new__(cls)

    def __post_init__(self) -> None:
        super().__post_init__()
        for name, choices in self._words.items():
            word = getattr(self, name)
            if self._has_option(name) and not (isinstance(word, str) and word in choices):
                raise unknown(name, word, choices)
        self.__check_start()
        self.__check_timing()
        self.__check_fit()
        self.__check_guard()

    def __check_start(self) -> None:
        if self.warmup is not fields(self)["warmup"].default:
            self._set(warmup=checks.whole("warmup", self.warmup))
        self._set(
            free_warmup=checks.whole("free_warmup", self.free_warmup, low=0, high=10**15),
            prior_first=checks.flag("prior_first", self.prior_first),
        )
        if self._has_option("explore_until"):
            self._set(explore_until=checks.whole("explore_until", self.explore_until, low=0))
        is_safe = self._option_value("start") == "safe"
        if is_safe and self._option_value("explore_until"):
            raise InputError('start="safe" sizes its own noise, so it takes no explore_until.')
        if is_safe and (self.free_warmup or self.prior_first):
            raise InputError(
                'start="safe" leaves K0 only on evidence from data that it pays for, so it takes '
                "neither free_warmup nor prior_first. Give an earlier log as data=."
            )

    def __check_timing(self) -> None:
        self._set(r=schedules.ratio_above_one("r", self.r))
        if self.schedule is not None:
            schedules.check_schedule(self.schedule)
        self._set(min_epoch=checks.whole("min_epoch", self.min_epoch))
        if self.max_epoch is not None:
            self._set(max_epoch=checks.whole("max_epoch", self.max_epoch, low=self.min_epoch))

    def __check_fit(self) -> None:
        if self.data is not None:
            self._set(data=as_logged(self.data, *self._sizes))
        if self._option_value("memory") is not None:
            self._set(memory=checks.whole("memory", self.memory))
            if self.trigger == "det":
                raise InputError(
                    'With memory, det W stops growing, so trigger="det" would stop the updates. '
                    "Leave one of the two out."
                )
        if self.prior is None:
            return
        if not isinstance(self.prior, tuple | list) or len(self.prior) != 2:
            raise InputError("prior must be a pair of matrices (A0, B0).")
        A = checks.matrix("The prior's A", self.prior[0])
        B = checks.matrix("The prior's B", self.prior[1], column=len(A) > 1)
        self._set(prior=(A, B))

    def __check_guard(self) -> None:
        self._set(
            recover=checks.flag("recover", self.recover),
            stabilizing=checks.flag("stabilizing", self.stabilizing),
        )
        bounds = self.gain_bound, self.state_bound
        has_bound = any(isinstance(bound, float) and math.isfinite(bound) for bound in bounds)
        if not self.stabilizing and (self.recover or has_bound):
            raise InputError(
                "With stabilizing=False there is no gain to fall back on, so there can be no guard "
                "and no recovery. Leave gain_bound, state_bound and recover out."
            )
        if self._option_value("start") == "safe" and not self.stabilizing:
            raise InputError('start="safe" falls back on K0, so it cannot have stabilizing=False.')

    def check_shapes(self, n: int, m: int) -> None:
        super().check_shapes(n, m)
        if self.prior is not None:
            A, B = self.prior
            checks.check_shape("The prior's A", A, (n, n), "it stands for A")
            checks.check_shape("The prior's B", B, (n, m), "it stands for B")

    def _has_option(self, name: str) -> bool:
        """Say whether a name is still the library's option. A subclass may use it for its own."""
        return name not in self._taken

    def _option_value(self, name: str) -> Any:
        """Return an option, or None if a subclass uses its name."""
        return getattr(self, name) if self._has_option(name) else None

    @property
    def _sizes(self) -> tuple[int, int]:
        """The numbers of states and of inputs."""
        return self.K0.shape[-1], self.K0.shape[-2]

    @property
    def _named_parts(self) -> list[Part]:
        """The parts that the options name, the innermost first. Only this knows them all."""
        parts = list[Part]()
        if self._numbers_told and self._option_value("doubt") is not None:
            parts.append(Doubt(self._option_value("doubt"), self._numbers_told, self._hint_noise))
        if self._option_value("explore_until"):
            parts.append(ExploreUntil(self.explore_until, self.warmup_exploration))
        if self._option_value("start") == "safe":
            parts.append(self._safe_start)
        if self._option_value("memory") is not None:
            parts.append(
                Memory(self._option_value("memory"), has_schedule=self.schedule is not None)
            )
        return parts

    @property
    def _safe_start(self) -> Part:
        return SafeStart(*self._sizes)

    @property
    def _first_update(self) -> int:
        """τ₁, before the parts have their say."""
        return self.warmup

    # A learner that is told something about the plant overrides these two, for `doubt`.
    _numbers_told: ClassVar[Any] = None

    def _hint_noise(self, fit: Fit, view: View) -> Real:
        return 0.0

    @property
    def _rule_timing(self) -> Timing:
        timing = Timing(self.schedule or schedules.Geometric(self.r * self.r), self._first_update)
        return functools.reduce(lambda last, part: part.timing(last), self._named_parts, timing)

    def run_traits(self) -> Traits:
        traits = Traits(
            type(self).__name__,
            stabilizing=self.stabilizing,
            free_steps=self.free_warmup,
            natural_units=self.units == "natural",
            warmup_exploration=self.warmup_exploration,
            recovers=self.recover,
            feeds_forward=True,
            has_log=self.data is not None,
            derives_gain_bound=self.gain_bound is None,
            decisions=("the det trigger",) if self.trigger == "det" else (),
        )
        return functools.reduce(lambda last, part: part.traits(last), self._named_parts, traits)

    def run_assembled(self) -> Controller:
        played: Controller = self
        if self._option_value("memory") is not None:  # so that one program serves every memory
            played = assign(self, "memory", None, check=False)
        for part in self._named_parts:
            played = part.around(played)
        return played

    def converted(self, units: Units) -> Self:
        moved = super().converted(units)
        n = self._sizes[0]
        if self.data is not None:
            steps, zz, next_z = self.data
            inward = units.inward
            data = LoggedSums(steps, inward @ zz @ inward.T, inward[:n, :n] @ next_z @ inward.T)
            moved = assign(moved, "data", data, check=False)
        if self.prior is None:
            return moved
        A, B = self.prior
        prior = units.model(A, slice(n)), units.model(B, slice(n, None))
        return assign(moved, "prior", prior, check=False)

    def first_sums(self, known: Known) -> Sums:
        empty = super().first_sums(known)
        return empty if self.data is None else empty.plus(*self.data)

    def fallback(self, known: Known) -> Fallback:
        traits = self.run_traits()
        assert traits.warmup_exploration is not None
        noise = traits.recovers * traits.warmup_exploration * known.sigma
        return Fallback(self.K0, noise, traits.recovers)
