"""Running a traced function as several programs, so that its `shared` parts compile only once.

XLA compiles a function whole, with a copy of every solver that it calls. Here the function is
traced as usual, and cut around its shared calls. What lies between two cuts becomes a small
program of its own. A loop or a condition around a shared call is driven from the host, so a
branch that is never taken need never be compiled.
"""

import functools
import itertools
import weakref
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxlqr._base.user_code import library
from jaxlqr._compile import equations
from jaxlqr._compile.equations import Atom, Equation, Jaxpr, Shape
from jaxlqr._kernels.lanes import HOT, RARE, SHARED
from jaxlqr._kernels.primitive import KERNEL

# make(function, shapes of its arguments, whether it is hot) returns a program.
Make = Callable[[Callable[..., Any], list[Any], bool], Any]

_CALLBACK = "pure_callback"
_CALLS = {
    "jit": "jaxpr",
    "closed_call": "call_jaxpr",
    "custom_jvp_call": "call_jaxpr",
    "custom_vmap_call": "call",
    "checkpoint": "jaxpr",
    "remat2": "jaxpr",
}
_known: weakref.WeakKeyDictionary[Any, Any] = weakref.WeakKeyDictionary()
_inside: weakref.WeakKeyDictionary[Any, set[str]] = weakref.WeakKeyDictionary()


class _Step(NamedTuple):
    """An equation, or what stands for some, and the numbered slots that it reads and writes."""

    action: Any
    reads: Sequence[int]
    writes: Sequence[int]


def _name(equation: Equation) -> str:
    return equation.params["name"] if equation.primitive.name in ("jit", KERNEL.name) else ""


def _cuts(equation: Equation) -> set[str]:
    """Name the shared calls, and the calls to the host, within an equation."""
    name = _name(equation) or equation.primitive.name
    found = {name} if name.startswith((SHARED, _CALLBACK)) else set()
    for body in equations.bodies(equation):
        if body not in _inside:
            _inside[body] = set().union(*map(_cuts, body.eqns))
        found |= _inside[body]
    return found


def _shape(aval: Shape) -> Any:
    return jax.ShapeDtypeStruct(aval.shape, aval.dtype)


def _scanned(outer: Sequence[Any], inner: Sequence[Any]) -> list[Any]:
    """Return the shapes of a scan's last inputs or outputs: those with an axis of steps."""
    return [a.aval for a, b in zip(outer, inner, strict=True) if a.aval.ndim > b.aval.ndim]


class _Control:
    """A condition or a loop that the host drives."""

    def __init__(self, equation: Equation, make: Make) -> None:
        self.kind = equation.primitive.name
        self.params = equation.params
        self.sliced, self.stacked = map(len, self._arrays(equation))
        self.carried = len(equation.outvars) - self.stacked
        keys = {"while": ("cond_jaxpr", "body_jaxpr"), "scan": ("jaxpr",)}.get(self.kind, ())
        jaxprs = [self.params[key] for key in keys] or self.params["branches"]
        self.parts = [Stages(jaxpr, make) for jaxpr in jaxprs]
        cuts = [set().union(*map(_cuts, equations.opened(jaxpr).body.eqns)) for jaxpr in jaxprs]
        self.likely = [not names or any(RARE not in name for name in names) for names in cuts]

    @staticmethod
    def _arrays(equation: Equation) -> tuple[list[Any], list[Any]]:
        if equation.primitive.name != "scan":
            return [], []
        body = equations.opened(equation.params["jaxpr"]).body
        return _scanned(equation.invars, body.invars), _scanned(equation.outvars, body.outvars)

    @classmethod
    def drives(cls, equation: Equation) -> bool:
        """Loops whose lanes end apart, and scans over keys, are left to the compiler."""
        kind = equation.primitive.name
        params = equation.params
        if kind == "scan":
            arrays = itertools.chain(*cls._arrays(equation))
            return params["length"] > 0 and all(isinstance(a.dtype, np.dtype) for a in arrays)
        if kind == "while":
            return not equations.opened(params["cond_jaxpr"]).body.outvars[0].aval.shape
        return kind == "cond"

    def programs(self) -> Iterator[Any]:
        return itertools.chain(*(p.programs() for p in itertools.compress(self.parts, self.likely)))

    def _scan(self, fixed: Sequence[Any], carry: list[Any], arrays: Sequence[Any]) -> list[Any]:
        arrays = [*map(np.asarray, arrays)]
        rows = {}
        for k in range(self.params["length"])[:: -1 if self.params["reverse"] else 1]:
            results = self.parts[0](*fixed, *carry, *(array[k] for array in arrays))
            carry = results[: self.carried]
            rows[k] = results[self.carried :]
        return carry + [
            np.stack(column) for column in zip(*map(rows.get, sorted(rows)), strict=True)
        ]

    def __call__(self, *args: Any) -> Sequence[Any]:
        if self.kind == "cond":
            return self.parts[int(np.asarray(args[0]))](*args[1:])
        last = len(args) - self.sliced
        first = last - self.carried
        fixed = args[:first]
        carry = list(args[first:last])
        if self.kind == "scan":
            return self._scan(fixed, carry, args[last:])
        test, body = self.parts
        split = self.params["cond_nconsts"]
        while np.asarray(test(*fixed[:split], *carry)[0]):
            carry = body(*fixed[split:], *carry)
        return carry


def _replay(steps: list[_Step], fixed: dict[int, Any], ends: _Step, *args: Any) -> list[Any]:
    values = fixed | dict(zip(ends.reads, args, strict=True))
    for equation, reads, writes in steps:
        results = equations.apply(equation, *(values[slot] for slot in reads))
        values.update(zip(writes, results, strict=True))
    return [values[slot] for slot in ends.writes]


def _evaluate(jaxpr: Jaxpr, *args: Any) -> list[Any]:
    body, _, consts = equations.opened(jaxpr)
    return jax.core.eval_jaxpr(body, consts, *args)


@functools.lru_cache(1024)
def _kernel(make: Make, call: Any, shapes: Any, hot: bool) -> Any:
    return make(call, [*shapes], hot)


class Stages:
    """A jaxpr as a list of programs. Call it with flat arguments."""

    def __init__(self, jaxpr: Jaxpr, make: Make) -> None:
        self._make = make
        self._avals = list[Any]()
        self._fixed = dict[int, Any]()
        self._inputs = [self._slot(v.aval) for v in equations.opened(jaxpr).body.invars]
        steps: list[_Step] = []
        self._outputs = self._flatten(jaxpr, self._inputs, steps)
        self._steps = self._gather(steps)

    def _slot(self, aval: Shape, value: Any = None) -> int:
        if value is not None:
            is_plain = not isinstance(value, jax.Array)  # and so a user could write to it later
            self._fixed[len(self._avals)] = np.array(value, aval.dtype) if is_plain else value
        self._avals.append(aval)
        return len(self._avals) - 1

    @library
    def _shared(self, equation: Equation) -> Any:
        """Return the program of a shared call. JAX traces such a function once for each shape."""
        shapes = tuple(_shape(v.aval) for v in equation.invars)
        if equation.primitive is KERNEL:
            return _kernel(self._make, equation.params["call"], shapes, HOT in _name(equation))
        jaxpr = equation.params["jaxpr"]
        known = _known.setdefault(jaxpr, {})
        if self._make not in known:
            if any(map(_cuts, equations.opened(jaxpr).body.eqns)):
                known[self._make] = Stages(jaxpr, self._make)
            else:
                known[self._make] = self._make(
                    functools.partial(_evaluate, jaxpr), [*shapes], False
                )
        return known[self._make]

    def _flatten(self, jaxpr: Jaxpr, inputs: Sequence[int], steps: list[_Step]) -> list[int]:
        """Append a jaxpr's steps, with the calls that lead to shared ones opened up."""
        body, names, consts = equations.opened(jaxpr)
        slots = dict(zip(body.invars, inputs, strict=True))
        slots |= {v: self._slot(v.aval, c) for v, c in zip(names, consts, strict=True)}

        def slot(atom: Atom) -> int:
            return self._slot(atom.aval, atom.val) if equations.is_literal(atom) else slots[atom]

        for equation in body.eqns:
            reads = [*map(slot, equation.invars)]
            kind = equation.primitive.name
            action = equation
            if _name(equation).startswith(SHARED):
                action = self._shared(equation)
            elif kind == _CALLBACK:
                action = equation.params["callback"]  # in this thread, where it may call JAX
            elif kind in _CALLS and _cuts(equation):
                results = self._flatten(equation.params[_CALLS[kind]], reads, steps)
                slots.update(zip(equation.outvars, results, strict=True))
                continue
            elif _Control.drives(equation) and _cuts(equation):
                action = _Control(equation, self._make)
            slots.update((v, self._slot(v.aval)) for v in equation.outvars)
            steps.append(_Step(action, reads, [slots[v] for v in equation.outvars]))
        return [*map(slot, body.outvars)]

    def _gather(self, steps: list[_Step]) -> list[_Step]:
        """Drop what nothing needs, and make each run of plain equations one program."""
        live = set(self._outputs)
        gathered = []
        run: list[_Step] = []
        needed = set(live)  # after the run

        def close() -> None:
            made = dict.fromkeys(slot for step in run for slot in step.writes)
            used = dict.fromkeys(slot for step in run for slot in step.reads if slot not in made)
            fixed = {slot: self._fixed[slot] for slot in used if slot in self._fixed}
            ends = _Step(
                None, [s for s in used if s not in fixed], [s for s in made if s in needed]
            )
            shapes = [_shape(self._avals[slot]) for slot in ends.reads]
            replay = functools.partial(_replay, run.copy(), fixed, ends)
            gathered.extend(
                [ends._replace(action=self._make(replay, shapes, False))] if run else []
            )
            run.clear()

        for step in reversed(steps):
            if live.isdisjoint(step.writes) and not getattr(step.action, "effects", ()):
                continue
            live.update(step.reads)
            if callable(step.action):
                close()
                gathered.append(step)
                needed = set(live)
            else:
                run.insert(0, step)
        close()
        return gathered[::-1]

    def programs(self) -> Iterator[Any]:
        """Yield the programs that a call is likely to need."""
        for step in self._steps:
            yield from getattr(step.action, "programs", list)()

    def __call__(self, *args: Any) -> list[Any]:
        values = self._fixed | dict(zip(self._inputs, args, strict=True))
        for action, reads, writes in self._steps:
            values.update(zip(writes, action(*[values[slot] for slot in reads]), strict=True))
        return [values[slot] for slot in self._outputs]
