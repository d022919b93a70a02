"""The immutable pytree base class."""

import dataclasses
from collections.abc import Hashable, Iterable
from typing import Any, Literal, Self, dataclass_transform

import jax


def static(**options: Any) -> Any:
    """Declare a field that belongs to the tree's structure. Its value must be hashable."""
    return dataclasses.field(metadata={"static": True}, **options)


@dataclass_transform(frozen_default=True, eq_default=False, field_specifiers=(static, dataclasses.field))
class Pytree:
    """Every subclass is a frozen dataclass and a pytree, rebuilt without its constructor.

    `jax.tree_util.register_dataclass` is avoided on purpose: in JAX 0.10 two classes with the same
    fields get equal treedefs, and `jit` then runs one class's code for the other.
    """

    def __init_subclass__(cls) -> None:
        dataclasses.dataclass(frozen=True, eq=False, repr=False)(cls)
        fields = cls.declared_fields()
        dynamic = [field.name for field in fields if not field.metadata.get("static")]
        fixed = [field.name for field in fields if field.metadata.get("static")]

        def flatten(self: Pytree) -> tuple[list[object], tuple[Hashable, ...]]:
            return [getattr(self, name) for name in dynamic], tuple(getattr(self, name) for name in fixed)

        def flatten_with_keys(self: Pytree) -> tuple[list[tuple[Hashable, object]], tuple[Hashable, ...]]:
            children, structure = flatten(self)
            return list(zip(map(jax.tree_util.GetAttrKey, dynamic), children, strict=True)), structure

        def unflatten(structure: tuple[Hashable, ...], children: Iterable[object]) -> Pytree:
            return cls.without_checks(**dict(zip(dynamic + fixed, (*children, *structure), strict=True)))

        jax.tree_util.register_pytree_with_keys(cls, flatten_with_keys, unflatten, flatten)

    def __bool__(self) -> Literal[True]:
        """So that a type checker follows `tree and tree.method()`, for a tree that may be None."""
        return True

    @classmethod
    def declared_fields(cls) -> tuple[dataclasses.Field[Any], ...]:
        return dataclasses.fields(cls)  # type: ignore[arg-type]

    @classmethod
    def without_checks(cls, **fields: object) -> Self:
        self = object.__new__(cls)
        self._set(**fields)
        return self

    def _set(self, **fields: object) -> None:
        """Write fields. For constructors only."""
        vars(self).update(fields)

    def _replace(self, **changes: object) -> Self:
        return self.without_checks(**{**vars(self), **changes})
