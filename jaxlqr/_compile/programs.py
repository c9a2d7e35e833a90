"""Programs that compile once: on first use, in any thread, and for all callers."""

import contextlib
import enum
import gc
import hashlib
import re
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
import numpy as np

from jaxlqr._base import devices, user_code
from jaxlqr._compile import cache, loaded, room
from jaxlqr._kernels.lanes import trace_settings
from jaxlqr._kernels.tiers import careful

# Options of one compilation for a CPU. Each is used only if this XLA knows it.
_ALWAYS: dict[str, Any] = {
    "xla_cpu_multi_thread_eigen": False,  # each core has its own chunk; small products go inline
    "xla_disable_hlo_passes": "cpu-parallel-task-assigner",  # nor is a loop split between cores
    "xla_cpu_experimental_ynn_fusion_type": "LIBRARY_FUSION_TYPE_INDIVIDUAL_DOT",  # not small sums
    "xla_cpu_enable_concurrency_optimized_scheduler": False,
    "xla_cpu_parallel_codegen_split_count": 2,  # programs compile side by side anyway
}
_MOST_KEPT = 4096  # programs, so that a long-lived process does not grow
_unknown_options: set[str] = set()  # that this XLA has refused
# jaxlib shares a batched LAPACK call among its threads, and waits for them. With such a call on
# every thread, or a callback that calls JAX, none is left. So such programs take turns.
_turns = threading.RLock()
_tracing = threading.RLock()  # Python's own lock lets only one thread trace at a time anyway
_WIDE_CALLBACK = re.compile(r"callback.*[<x](f64|u?i64)>")  # one that passes 64-bit numbers


class Effort(enum.Enum):
    """How far a program is optimised for a CPU."""

    FULL = enum.auto()  # for the step kernels of long runs
    QUICK = enum.auto()  # with XLA's older emitter, which compiles in half the time
    ROUGH = enum.auto()  # takes off two thirds of the rest, and runs about six times slower

    @property
    def options(self) -> dict[str, Any]:
        """The options for XLA."""
        older = {} if self is Effort.FULL else {"xla_cpu_use_fusion_emitters": False}
        least = {"xla_backend_optimization_level": 0} if self is Effort.ROUGH else {}
        return _ALWAYS | older | least


@contextlib.contextmanager
def _uncollected() -> Iterator[None]:
    """Hold off Python's collector. Tracing makes few cycles, but so many objects that the search
    for them takes a tenth of its time."""
    was_on = gc.isenabled()
    if was_on:  # if not, another thread may be about to turn it on
        gc.disable()
    try:
        yield
    finally:
        if was_on:
            gc.enable()


@contextlib.contextmanager
def _x64_on_every_thread() -> Iterator[None]:
    """A callback may run on one of jaxlib's threads, and JAX rounds by that thread's setting."""
    with ThreadPoolExecutor(1) as fresh:  # a new thread sees the setting of the process
        was_on = fresh.submit(lambda: jax.enable_x64.value).result()
    jax.config.update("jax_enable_x64", True)
    try:
        yield
    finally:
        jax.config.update("jax_enable_x64", was_on)


def _compile(lowered: jax.stages.Lowered, options: dict[str, Any]) -> jax.stages.Compiled:
    known = {name: value for name, value in options.items() if name not in _unknown_options}
    try:
        return lowered.compile(known)
    except jax.errors.JaxRuntimeError as error:
        refused = {name for name in known if name in str(error)}
        if not refused:
            raise
        _unknown_options.update(refused)
        return _compile(lowered, options)


def _lower(function: Callable[..., Any], *args: Any) -> jax.stages.Lowered:
    """Trace a function anew. If unused arguments were dropped, its text would not say which."""
    with _uncollected():
        return jax.jit(lambda *args: function(*args), keep_unused=True).lower(*args)


def _is_whole(text: str, arguments: int) -> bool:
    """Say whether a program's text tells all that it computes, and so can name it.

    A callback points into this process. And JAX may pass constants as further arguments, whose
    values the text then lacks.
    """
    header = text.partition("@main(")[2].partition("\n")[0]
    return "callback" not in text and header.count("%arg") == arguments


def digest_of_text(function: Callable[..., Any], *args: Any) -> str | None:
    """Digest the whole text of a function's program, or return None if that does not tell all."""
    text = _lower(function, *args).as_text()
    is_whole = _is_whole(text, len(jax.tree.leaves(args)))
    return hashlib.sha256(text.encode()).hexdigest() if is_whole else None


def _zeros(like: jax.ShapeDtypeStruct) -> Any:
    """A key is left as its shape, since to make one would compile a program."""
    is_key = jax.dtypes.issubdtype(like.dtype, jax.dtypes.prng_key)
    return like if is_key else np.zeros(like.shape, like.dtype)


class Lowered:
    """A function for arguments of fixed shapes, on devices like the thread's default one.

    Its text has a copy of every array that the function captured, so no later edit reaches it.
    It is compiled for the device on which it was traced, and the others load that code.
    """

    def __init__(self, function: Callable[..., Any], effort: Effort, args: tuple[Any, ...]) -> None:
        leaves, tree = jax.tree.flatten(args)
        shapes = [jax.ShapeDtypeStruct(leaf.shape, leaf.dtype) for leaf in leaves]

        def flat(*values: Any) -> list[Any]:
            results, self._result = jax.tree.flatten(function(*jax.tree.unflatten(tree, values)))
            return results

        lowered = _lower(flat, *shapes)
        text = lowered.as_text()
        self._home = devices.current()
        options = effort.options if self._home.platform == "cpu" else {}
        is_whole = _is_whole(text, len(shapes))
        self._name = cache.name(f"{options} {shapes} {text}", self._home) if is_whole else None
        self._compile: Any = lambda: _compile(lowered, options)  # dropped once it has served
        self._anew = lambda: Lowered(function, effort, jax.tree.unflatten(tree, shapes))
        self._codes: dict[jax.Device, Any] = {}
        self._lock = threading.RLock()
        self._needed: int | None = None  # bytes
        self.has_run = False
        self._effort = effort
        self._sequel: Lowered | None = None
        self._shapes = lowered.out_info
        self._scope = user_code.current()
        self._takes_turns = bool(self._scope) and ("lapack" in text or "callback" in text)
        is_wide = self._takes_turns and _WIDE_CALLBACK.search(text)
        self._precision = _x64_on_every_thread if is_wide else contextlib.nullcontext

    def _make(self, device: jax.Device) -> Any:
        if device == self._home:
            if self._name:
                return loaded.find_or_make(self._name, device, self._compile)
            return loaded.make_alone(self._compile)
        if self._name:
            self.compile(self._home)
            if code := loaded.find_or_make(self._name, device, lambda: None):
                return code
        with _tracing, user_code.within(self._scope), jax.default_device(device):
            own = self._anew()
        return own._make(device)

    def compile(self, device: jax.Device, *, wait: bool = True) -> None:
        """Compile it, or load it. Without `wait`, leave that to a thread which is at it."""
        if device not in self._codes and self._lock.acquire(wait):
            try:
                self._codes[device] = self._codes.get(device) or self._make(device)
                if device == self._home:
                    self._compile = None
            finally:
                self._lock.release()

    def sequel(self, function: Callable[..., Any], args: tuple[Any, ...]) -> "Lowered":
        """Return the one function that goes on from its result, and so is kept as long as it is."""
        with _tracing, user_code.within(self._scope):
            self._sequel = self._sequel or Lowered(function, self._effort, args)
        return self._sequel

    def blank(self) -> Any:
        """Return zeros in the shape of its result."""
        return jax.tree.unflatten(self._result, [*map(_zeros, self._shapes)])

    def run(self, leaves: list[Any], device: jax.Device | None = None) -> Any:
        """Return its result for the leaves of its arguments, by default on the thread's device."""
        device = device or devices.current()
        self.compile(device)
        code = self._codes[device]
        if self._needed is None:
            self._needed = room.bytes_needed(code)
        room.check(self._needed, device)
        self.has_run = True
        if not self._takes_turns:
            results = code(*leaves)
            if room.may_run_out(device):
                jax.block_until_ready(results)
            return jax.tree.unflatten(self._result, results)
        jax.block_until_ready(leaves)  # or it would start on one of jaxlib's threads
        with _turns, self._precision(), user_code.own_errors():
            return jax.tree.unflatten(self._result, jax.block_until_ready(code(*leaves)))


class Program:
    """Like `jax.jit`, with machine code that is found by its text, and kept between processes.

    The function must be the library's. What is traced for arguments that hold a user's code is
    kept by the scope of the call, and ends with it.
    """

    def __init__(self, function: Callable[..., Any], effort: Effort = Effort.QUICK) -> None:
        self._function = function
        self._effort = effort

    def lowered(self, leaves: list[Any], tree: Any) -> Lowered:
        """Return it for these flattened arguments."""
        key = (
            self,
            tree,
            trace_settings(),
            careful.value,
            devices.current().device_kind,
            *[(v.shape, v.dtype) for v in leaves],
        )
        scope = user_code.current()
        found = (loaded.programs if scope is None else scope.kept).get(key)
        if found is not None:
            return found
        args = tree.unflatten(leaves)
        own = (scope or user_code.Scope()) if user_code.holds_user_code(args) else None
        kept = loaded.programs if own is None else own.kept
        with _tracing, user_code.within(own):
            if len(loaded.programs) > _MOST_KEPT:
                loaded.programs.clear()
            found = kept.get(key) or Lowered(self._function, self._effort, args)
            kept[key] = found
        if scope:
            scope.kept[key] = found
        return found

    def __call__(self, *args: Any) -> Any:
        leaves, tree = jax.tree.flatten(args)
        return self.lowered(leaves, tree).run(leaves)
