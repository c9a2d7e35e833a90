"""Programs that compile once: on first use, in any thread, and for all callers."""

import collections
import contextlib
import functools
import gc
import threading
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.extend

from jaxlqr.core import equations
from jaxlqr.core.lanes import trace_settings
from jaxlqr.core.stages import Make, Stages
from jaxlqr.storage import cache

# Options of one compilation for a CPU. Each is used only if this XLA knows it.
_ALWAYS: dict[str, Any] = {
    "xla_cpu_multi_thread_eigen": False,  # each core has its own chunk; small products go inline
    "xla_disable_hlo_passes": "cpu-parallel-task-assigner",  # nor is a loop split between cores
    "xla_cpu_experimental_ynn_fusion_type": "LIBRARY_FUSION_TYPE_INDIVIDUAL_DOT",  # not small sums
    "xla_cpu_enable_concurrency_optimized_scheduler": False,
    "xla_cpu_parallel_codegen_split_count": 2,  # programs compile side by side anyway
}
# Outside the kernels, these halve the time to compile.
_QUICK = {"xla_backend_optimization_level": 1, "xla_cpu_use_fusion_emitters": False}
# These take off two thirds of the rest, and the code runs three to six times slower.
_ROUGH = _QUICK | {"xla_backend_optimization_level": 0}
SLIGHT_WORK = 100_000  # numbers computed. With fewer, even a rough program is as quick as its call.
_MOST_TRACES = 256

_compiled: dict[str, Any] = {}
_locks: collections.defaultdict[str, threading.Lock] = collections.defaultdict(threading.Lock)


def activity() -> tuple[int, int]:
    """Return how many programs this process has begun to compile or load, and how many it has."""
    return len(_locks), len(_compiled)


@contextlib.contextmanager
def _uncollected() -> Iterator[None]:
    """Hold off Python's collector. Tracing makes few cycles, but so many objects that the search
    for them takes a tenth of its time."""
    if was_on := gc.isenabled():  # if not, another thread may be about to turn it on
        gc.disable()
    try:
        yield
    finally:
        if was_on:
            gc.enable()


def _compile(lowered: Any, options: dict[str, Any]) -> Any:
    try:
        return lowered.compile(options)
    except jax.errors.JaxRuntimeError as error:
        known = {name: value for name, value in options.items() if name not in str(error)}
        if known == options:
            raise
        return _compile(lowered, known)


class Program:
    """A function of flat arrays of fixed shapes. It runs on the thread's default device.

    It is optimised fully if it is `hot`, and not at all if it has only `slight` work.
    """

    def __init__(
        self, function: Callable[..., Any], shapes: list[Any], hot: bool, slight: int
    ) -> None:
        self._function, self._shapes, self._hot, self._slight = function, shapes, hot, slight
        self._ready: dict[Any, Any] = {}
        self._lock = threading.Lock()

    def programs(self) -> Iterator["Program"]:
        """Yield itself."""
        yield self

    def _build(self, device: Any) -> Any:
        def program(*args: Any) -> Any:
            return self._function(*args)

        with _uncollected():
            traced = jax.jit(program).trace(*self._shapes)
            lowered, work = traced.lower(), equations.work(equations.opened(traced.jaxpr)[0])
        effort = {} if self._hot else _QUICK if work > self._slight else _ROUGH
        text, options = lowered.as_text(), _ALWAYS | effort if device.platform == "cpu" else {}
        if "callback" in text:  # it points into this process
            return _compile(lowered, options)
        entry = cache.name(f"{options} {self._shapes} {text}", device)
        with _locks[entry]:
            if entry not in _compiled:
                kept = cache.read(entry, device)
                _compiled[entry] = kept or _compile(lowered, options)
                if kept is None:
                    cache.write(entry, _compiled[entry])
            return _compiled[entry]

    def ready(self, *, wait: bool = True) -> Any:
        """Return the compiled program. Without `wait`, leave it to a thread that is at it."""
        chosen = jax.config.jax_default_device  # type: ignore[attr-defined]
        if chosen not in self._ready and self._lock.acquire(wait):
            try:
                if chosen not in self._ready:
                    is_device = isinstance(chosen, jax.Device)
                    device = chosen if is_device else jax.local_devices(backend=chosen)[0]
                    self._ready[chosen] = self._build(device)
            finally:
                self._lock.release()
        return self._ready.get(chosen)

    def __call__(self, *args: Any) -> Any:
        return self.ready()(*args)


@functools.cache
def _maker(slight: int) -> Make:
    return functools.partial(Program, slight=slight)


class Compiled:
    """Like `jax.jit`, with programs that are kept between processes.

    If `staged`, the function's `shared` calls are compiled apart. Otherwise it is one program,
    which is optimised fully if it is `hot`.
    """

    def __init__(
        self,
        function: Callable[..., Any],
        *,
        staged: bool,
        hot: bool = True,
        slight: int = SLIGHT_WORK,
    ) -> None:
        self._function, self._staged, self._hot, self._make = function, staged, hot, _maker(slight)
        self._traces: dict[Any, Any] = {}
        self._lock = threading.Lock()

    def _trace(self, leaves: list[Any], tree: Any) -> tuple[Any, Any]:
        key = tree, trace_settings(), *[(v.shape, v.dtype) for v in leaves]
        if (found := self._traces.get(key)) is None:
            with self._lock, _uncollected():
                if (found := self._traces.get(key)) is None:
                    if len(self._traces) >= _MOST_TRACES:
                        self._traces.pop(next(iter(self._traces)))
                    found = self._traces[key] = self._cut(leaves, tree)
        return found

    def _cut(self, leaves: list[Any], tree: Any) -> tuple[Any, Any]:
        shapes = [jax.ShapeDtypeStruct(leaf.shape, leaf.dtype) for leaf in leaves]
        flat = jax.make_jaxpr(
            lambda *args: self._function(*tree.unflatten(args)), return_shape=True
        )
        jaxpr, result = flat(*shapes)
        if self._staged:
            return Stages(jaxpr, self._make), result
        return self._make(jax.extend.core.jaxpr_as_fun(jaxpr), shapes, self._hot), result

    def outline(self, *args: Any) -> tuple[list[Program], Any]:
        """Trace for arguments like these. Return the likely programs, and the result's shapes."""
        stages, result = self._trace(*jax.tree.flatten(args))
        return list(stages.programs()), result

    def __call__(self, *args: Any) -> Any:
        leaves, tree = jax.tree.flatten(args)
        stages, result = self._trace(leaves, tree)
        return jax.tree.unflatten(jax.tree.structure(result), stages(*leaves))
