"""Public records: named tuples that can gain a field without breaking a program."""

import inspect
from typing import Any, ClassVar, Self, dataclass_transform

import jax


@dataclass_transform(frozen_default=True)
class Record(tuple[Any, ...]):
    """A pytree whose annotated attributes are its fields, as in a `NamedTuple`.

    As a tuple it has only the fields that it was released with: the first `unpacks` of them. A
    later field is read by its name, and needs a default. If that is None, it adds no leaf either.
    """

    _fields: ClassVar[tuple[str, ...]]
    _every: ClassVar[tuple[str, ...]]
    _field_defaults: ClassVar[dict[str, Any]]
    __signature__: ClassVar[inspect.Signature]

    def __init_subclass__(cls, unpacks: int | None = None) -> None:
        types = inspect.get_annotations(cls)
        if unpacks is None:  # a subclass that only adds methods
            return
        cls._every = tuple(types)
        cls._fields = cls.__match_args__ = cls._every[:unpacks]  # type: ignore[attr-defined, misc]
        cls._field_defaults = {name: vars(cls)[name] for name in types if name in vars(cls)}
        kind = inspect.Parameter.POSITIONAL_OR_KEYWORD
        defaults = dict.fromkeys(types, inspect.Parameter.empty) | cls._field_defaults
        cls.__signature__ = inspect.Signature(
            [inspect.Parameter(k, kind, default=defaults[k], annotation=types[k]) for k in types]
        )
        keys = [jax.tree_util.GetAttrKey(name) for name in types]
        jax.tree_util.register_pytree_with_keys(
            cls,
            lambda record: (list(zip(keys, vars(record).values(), strict=True)), None),
            lambda _, values: cls._of(dict(zip(types, values, strict=True))),
            lambda record: (tuple(vars(record).values()), None),
        )

    def __new__(cls, *values: Any, **named: Any) -> Self:
        if len(values) == len(cls._every) and not named:  # a live loop makes one at every step
            return cls._of(dict(zip(cls._every, values, strict=False)))
        try:
            bound = cls.__signature__.bind(*values, **named)
        except TypeError as error:
            raise TypeError(f"{cls.__name__}(): {error}") from None
        bound.apply_defaults()
        return cls._of(bound.arguments)

    @classmethod
    def _of(cls, values: dict[str, Any]) -> Self:
        record = tuple.__new__(cls, [*values.values()][: len(cls._fields)])
        object.__setattr__(record, "__dict__", values)
        return record

    @classmethod
    def _make(cls, values: Any) -> Self:
        values = tuple(values)
        if len(values) < len(cls._fields):
            raise TypeError(f"Expected {len(cls._fields)} arguments, got {len(values)}")
        return cls(*values)

    def _replace(self, **changes: Any) -> Self:
        values = vars(self) | changes
        if len(values) > len(self._every):
            raise ValueError(f"Got unexpected field names: {list(values)[len(self._every) :]}")
        return self._of(values)

    __replace__ = _replace

    def _asdict(self) -> dict[str, Any]:
        return dict(zip(self._fields, self, strict=True))

    def __setattr__(self, name: str, value: Any = None) -> None:
        raise AttributeError(f"A {type(self).__name__} cannot be changed. Use _replace.")

    __delattr__ = __setattr__

    def __getnewargs__(self) -> tuple[Any, ...]:
        return tuple(vars(self).values())

    def __repr__(self) -> str:
        shown = (k for k, value in vars(self).items() if k in self._fields or value is not None)
        return f"{type(self).__name__}({', '.join(f'{k}={vars(self)[k]!r}' for k in shown)})"
