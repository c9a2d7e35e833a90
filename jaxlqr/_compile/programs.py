"""Programs that compile once: on first use, in any thread, and for all callers."""

import contextlib
import functools
import gc
import hashlib
import threading
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import jax.extend

from jaxlqr._base import user_code
from jaxlqr._compile import cache, equations, loaded, switch
from jaxlqr._compile.stages import Make, Stages
from jaxlqr._kernels.lanes import trace_settings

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
_MOST_TRACES = 256  # of one function, so that a long-lived process does not grow

_thread = threading.local()
_unknown_options: set[str] = set()  # that this XLA has refused


@contextlib.contextmanager
def pulsing(pulse: Callable[[], None]) -> Iterator[None]:
    """Call a function before each program that this thread runs. It may raise, to end the work."""
    _thread.pulse = pulse
    try:
        yield
    finally:
        _thread.pulse = None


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


def _compile(lowered: Any, options: dict[str, Any]) -> Any:
    known = {name: value for name, value in options.items() if name not in _unknown_options}
    try:
        return lowered.compile(known)
    except jax.errors.JaxRuntimeError as error:
        refused = {name for name in known if name in str(error)}
        if not refused:
            raise
        _unknown_options.update(refused)
        return _compile(lowered, options)


def _whole_text(lowered: Any, arguments: int) -> str | None:
    """Return a program's text, if that tells all that it computes, and so can name it.

    A callback points into this process. And JAX may pass constants as further arguments, whose
    values the text then lacks.
    """
    text = lowered.as_text()
    header = text.partition("@main(")[2].partition("\n")[0]
    return text if "callback" not in text and header.count("%arg") == arguments else None


def digest_of_text(function: Callable[..., Any], *args: Any) -> str | None:
    """Digest the whole text of a function's program, or return None if that does not tell all."""
    with _uncollected():
        lowered = jax.jit(lambda *args: function(*args), keep_unused=True).lower(*args)
    text = _whole_text(lowered, len(jax.tree.leaves(args)))
    return text and hashlib.sha256(text.encode()).hexdigest()


class _Recipe(NamedTuple):
    """The name of some machine code, and the way to it. Code with no name is shared with none."""

    name: str | None
    make: Callable[[], Any]


class Program:
    """A function of flat arrays of fixed shapes. It runs on the thread's default device.

    It is optimised fully if it is `hot`, and not at all if it has only `slight` work.

    Its text has a copy of every array that the function captured. A user may write to those, so a
    program that is made in a scope holds on to its code, and is never lowered again.
    """

    def __init__(
        self, function: Callable[..., Any], shapes: list[Any], hot: bool, slight: int
    ) -> None:
        self._function = function
        self._shapes = shapes
        self._hot = hot
        self._slight = slight
        self._names: dict[Any, str | None] = {}  # of its machine code, by JAX's default device
        self._held: dict[Any, Any] = {}  # or that code itself
        self._holds = user_code.current() is not None
        self._lock = threading.Lock()

    def programs(self) -> Iterator["Program"]:
        """Yield itself."""
        yield self

    def _build(self, device: jax.Device) -> _Recipe:
        def program(*args: Any) -> Any:
            return self._function(*args)

        with _uncollected():
            # If unused arguments were dropped, the text would not say which ones it reads.
            traced = jax.jit(program, keep_unused=True).trace(*self._shapes)
            lowered = traced.lower()
            work = equations.work(equations.opened(traced.jaxpr).body)
        effort = {} if self._hot else _QUICK if work > self._slight else _ROUGH
        text = _whole_text(lowered, len(self._shapes))
        options = _ALWAYS | effort if device.platform == "cpu" else {}
        if text is None:
            return _Recipe(None, lambda: _compile(lowered, options))
        name = cache.name(f"{options} {self._shapes} {lowered.out_tree} {text}", device)

        def read_or_compile() -> Any:
            code = cache.read(name, device)
            if code is None:
                code = _compile(lowered, options)
                cache.write(name, code)
            return code

        return _Recipe(name, read_or_compile)

    def ready(self, *, wait: bool = True) -> Any:
        """Return the compiled program. Without `wait`, leave it to a thread that is at it."""
        chosen = jax.config.jax_default_device  # type: ignore[attr-defined]
        code = self._find(chosen)
        if code is None and self._lock.acquire(wait):
            try:
                code = self._find(chosen) or self._load(chosen)
            finally:
                self._lock.release()
        return code

    def _find(self, chosen: jax.Device | str | None) -> Any:
        return self._held.get(chosen) or loaded.find(self._names.get(chosen))

    @user_code.library
    def _load(self, chosen: jax.Device | str | None) -> Any:
        device = chosen if isinstance(chosen, jax.Device) else jax.local_devices(backend=chosen)[0]
        name, make = self._build(device)
        code = loaded.find_or_make(name, make) if name else loaded.make_alone(make)
        self._names[chosen] = name
        if self._holds or not name:
            self._held[chosen] = code
        return code

    def __call__(self, *args: Any) -> Any:
        pulse = getattr(_thread, "pulse", None)
        if pulse:
            pulse()
        return self.ready()(*args)


class _Plain(Program):
    """A function as `jax.jit` compiles it, with no option and nothing kept on disk."""

    def __init__(self, traced: Any, shapes: list[Any]) -> None:
        super().__init__(traced, shapes, hot=True, slight=0)
        self._traced = traced

    def _build(self, device: jax.Device) -> _Recipe:
        lowered = self._traced.lower()
        text = _whole_text(lowered, len(self._shapes))

        def make() -> Callable[..., Any]:
            compiled = lowered.compile()
            return lambda *args: jax.tree.leaves(compiled(*args))

        return _Recipe(text and cache.name(f"plain {self._shapes} {text}", device), make)


class _Trace(NamedTuple):
    run: Any  # takes flat arguments, and returns flat results
    result: Any  # their structure

    def call(self, leaves: list[Any]) -> Any:
        return jax.tree.unflatten(self.result, self.run(*leaves))


@functools.cache
def _maker(slight: int) -> Make:
    return functools.partial(Program, slight=slight)


class Compiled:
    """Like `jax.jit`, with programs that are kept between processes. See also `switch`.

    If `staged`, the function's `shared` calls are compiled apart. Otherwise it is one program,
    which is optimised fully if it is `hot`. A trace for arguments that hold a user's code is kept
    by the scope of the call, and ends with it. The function itself must be the library's.
    """

    def __init__(
        self,
        function: Callable[..., Any],
        *,
        staged: bool,
        hot: bool = True,
        slight: int = SLIGHT_WORK,
    ) -> None:
        self._function = function
        self._staged = staged
        self._hot = hot
        self._make = _maker(slight)
        self._traces: dict[Any, _Trace] = {}
        self._lock = threading.RLock()

    def _trace(self, leaves: list[Any], tree: Any) -> _Trace:
        key = tree, trace_settings(), switch.is_on(), *[(v.shape, v.dtype) for v in leaves]
        scope = user_code.current()
        traces = self._traces if scope is None else scope.kept.setdefault(self, {})
        found = traces.get(key)
        if found is None:
            with self._lock, _uncollected():
                found = traces.get(key)
                if found is None and user_code.holds_user_code(tree.unflatten(leaves)):
                    own = scope or user_code.Scope()
                    with user_code.within(own):
                        found = own.kept.setdefault(self, {})[key] = self._cut(leaves, tree)
                elif found is None:
                    found = traces[key] = self._kept(key, leaves, tree)
        return found

    @user_code.library
    def _kept(self, key: Any, leaves: list[Any], tree: Any) -> _Trace:
        if key not in self._traces:
            if len(self._traces) >= _MOST_TRACES:
                self._traces.pop(next(iter(self._traces)))
            self._traces[key] = self._cut(leaves, tree)
        return self._traces[key]

    def _cut(self, leaves: list[Any], tree: Any) -> _Trace:
        shapes = [jax.ShapeDtypeStruct(leaf.shape, leaf.dtype) for leaf in leaves]
        flat = jax.jit(lambda *args: self._function(*tree.unflatten(args)), keep_unused=True)
        traced = flat.trace(*shapes)

        def own() -> Any:
            jaxpr = traced.jaxpr
            if len(equations.opened(jaxpr).body.invars) != len(shapes):
                raise TypeError("constants have become arguments")
            if self._staged:
                return Stages(jaxpr, self._make)
            return self._make(jax.extend.core.jaxpr_as_fun(jaxpr), shapes, self._hot)

        return _Trace(switch.either(own, lambda: _Plain(traced, shapes)), traced.out_tree)

    def programs(self, *args: Any) -> list[Program]:
        """Trace for arguments like these, and return the programs that a call is likely to need."""
        return list(self._trace(*jax.tree.flatten(args)).run.programs())

    def frozen(self, *like: Any) -> Callable[..., Any]:
        """Compile now. What is returned keeps this trace and this device, whatever JAX is told."""
        trace = self._trace(*jax.tree.flatten(like))
        device = jax.config.jax_default_device  # type: ignore[attr-defined]
        for program in trace.run.programs():
            program.ready()

        def call(*args: Any) -> Any:
            with jax.default_device(device):
                return trace.call(jax.tree.leaves(args))

        return call

    def __call__(self, *args: Any) -> Any:
        leaves, tree = jax.tree.flatten(args)
        return self._trace(leaves, tree).call(leaves)
