"""Programs that compile once: on first use, in any thread, and for all callers."""

import contextlib
import functools
import gc
import threading
import uuid
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import jax.extend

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


def _says_it_all(text: str, arguments: int) -> bool:
    """Say whether a program's text tells all that it computes, so that it can name the program.

    A callback points into this process. And JAX may pass constants as further arguments, whose
    values the text then lacks.
    """
    header = text.partition("@main(")[2].partition("\n")[0]
    return "callback" not in text and header.count("%arg") == arguments


class _Recipe(NamedTuple):
    """The name of some machine code, and the way to it."""

    name: str
    make: Callable[[], Any]


def _of_its_own(make: Callable[[], Any]) -> _Recipe:
    """Return the recipe of code that nothing else may share."""
    return _Recipe(uuid.uuid4().hex, make)


class Program:
    """A function of flat arrays of fixed shapes. It runs on the thread's default device.

    It is optimised fully if it is `hot`, and not at all if it has only `slight` work.
    """

    def __init__(
        self, function: Callable[..., Any], shapes: list[Any], hot: bool, slight: int
    ) -> None:
        self._function = function
        self._shapes = shapes
        self._hot = hot
        self._slight = slight
        self._names: dict[Any, str] = {}  # of its machine code, by JAX's default device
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
        text = lowered.as_text()
        options = _ALWAYS | effort if device.platform == "cpu" else {}
        if not _says_it_all(text, len(self._shapes)):
            return _of_its_own(lambda: _compile(lowered, options))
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
        code = loaded.find(self._names.get(chosen))
        if code is None and self._lock.acquire(wait):
            try:
                code = loaded.find(self._names.get(chosen)) or self._load(chosen)
            finally:
                self._lock.release()
        return code

    def _load(self, chosen: jax.Device | str | None) -> Any:
        device = chosen if isinstance(chosen, jax.Device) else jax.local_devices(backend=chosen)[0]
        recipe = self._build(device)
        self._names[chosen] = recipe.name
        return loaded.find_or_make(recipe.name, recipe.make)

    def __call__(self, *args: Any) -> Any:
        pulse = getattr(_thread, "pulse", None)
        if pulse:
            pulse()
        return self.ready()(*args)


class _Plain(Program):
    """A function as `jax.jit` compiles it, with no option and nothing kept."""

    def __init__(self, traced: Any) -> None:
        super().__init__(traced, [], hot=True, slight=0)
        self._traced = traced

    def _build(self, device: jax.Device) -> _Recipe:
        def make() -> Callable[..., Any]:
            compiled = self._traced.lower().compile()
            return lambda *args: jax.tree.leaves(compiled(*args))

        return _of_its_own(make)


class _Trace(NamedTuple):
    run: Any  # takes flat arguments, and returns flat results
    result: Any  # their structure


@functools.cache
def _maker(slight: int) -> Make:
    return functools.partial(Program, slight=slight)


class Compiled:
    """Like `jax.jit`, with programs that are kept between processes. See also `switch`.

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
        self._function = function
        self._staged = staged
        self._hot = hot
        self._make = _maker(slight)
        self._traces: dict[Any, _Trace] = {}
        self._lock = threading.Lock()

    def _trace(self, leaves: list[Any], tree: Any) -> _Trace:
        key = tree, trace_settings(), switch.is_on(), *[(v.shape, v.dtype) for v in leaves]
        found = self._traces.get(key)
        if found is None:
            with self._lock, _uncollected():
                found = self._traces.get(key)
                if found is None:
                    if len(self._traces) >= _MOST_TRACES:
                        self._traces.pop(next(iter(self._traces)))
                    found = self._traces[key] = self._cut(leaves, tree)
        return found

    def _cut(self, leaves: list[Any], tree: Any) -> _Trace:
        shapes = [jax.ShapeDtypeStruct(leaf.shape, leaf.dtype) for leaf in leaves]
        traced = jax.jit(lambda *args: self._function(*tree.unflatten(args))).trace(*shapes)

        def own() -> Any:
            jaxpr = traced.jaxpr
            if len(equations.opened(jaxpr).body.invars) != len(shapes):
                raise TypeError("constants have become arguments")
            if self._staged:
                return Stages(jaxpr, self._make)
            return self._make(jax.extend.core.jaxpr_as_fun(jaxpr), shapes, self._hot)

        return _Trace(switch.either(own, lambda: _Plain(traced)), traced.out_tree)

    def programs(self, *args: Any) -> list[Program]:
        """Trace for arguments like these, and return the programs that a call is likely to need."""
        return list(self._trace(*jax.tree.flatten(args)).run.programs())

    def __call__(self, *args: Any) -> Any:
        leaves, tree = jax.tree.flatten(args)
        trace = self._trace(leaves, tree)
        return jax.tree.unflatten(trace.result, trace.run(*leaves))
