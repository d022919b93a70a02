"""Families and distributions as text, such as "weibull(shape=8, scale=400)". The text is parsed, never evaluated."""

import ast
import math
import re
from typing import Any

import ssrjax
from ssrjax._distributions.parameters import Parametric
from ssrjax._numerics.arrays import check_choice

_LENGTH_LIMIT = 100_000
_EXAMPLE = '"weibull(shape=8, scale=400)"'


def family_name(family: type) -> str:
    return re.sub(r"(?<=[a-z])(?<!Log)(?=[A-Z])", "-", family.__name__).lower()


def _key(name: str) -> str:
    return re.sub(r"[-_ ]", "", name).lower()


def find_family(name: str, argument: str) -> Any:
    public = [getattr(ssrjax, item) for item in ssrjax.__all__]
    laws = [item for item in public if isinstance(item, type) and issubclass(item, Parametric)]
    families = {family_name(law): law for law in laws if law not in (ssrjax.Distribution, ssrjax.GammaPrior)}
    known = next((known for known in families if _key(known) == _key(name)), name)
    check_choice(known, argument, families)
    return families[known]


def parse_law(text: str, argument: str, batched: bool = False) -> Any:
    """A distribution, or a list of them. If `batched`, a list for a parameter is a batch."""
    if len(text) > _LENGTH_LIMIT:
        raise ValueError(f"{argument} is longer than the limit of {_LENGTH_LIMIT:,} characters.")
    try:
        tree = ast.parse(re.sub(r"(?<=[A-Za-z])-(?=[A-Za-z])", "_", text.strip()), mode="eval").body
    except (SyntaxError, RecursionError, MemoryError, ValueError):
        raise ValueError(f"Cannot read {argument} {text[:80]!r}: write it like {_EXAMPLE}.") from None
    law = _value(tree, argument)
    for item in law if isinstance(law, list) else [law]:
        if not batched and getattr(item, "batch_shape", None):
            raise ValueError(f"{argument}: each parameter of {family_name(type(item))} must be one number.")
    return law


def _value(node: ast.expr, argument: str) -> Any:
    match node:
        case ast.Constant(value=int() | float() as number) if not isinstance(number, bool) and abs(number) < 1e308:
            return number
        case ast.Name(id="inf"):
            return math.inf
        case ast.UnaryOp(op=ast.USub() | ast.UAdd() as sign, operand=ast.Constant() | ast.Name() as operand):
            return _value(operand, argument) * (-1 if isinstance(sign, ast.USub) else 1)
        case ast.List(elts=items):
            return [_value(item, argument) for item in items]
        case ast.Call(func=ast.Name(id=name), args=args, keywords=keywords):
            options = {str(keyword.arg): _value(keyword.value, argument) for keyword in keywords}
            if len(options) == len(keywords):
                return _build(find_family(name, argument), [_value(item, argument) for item in args], options, argument)
    raise ValueError(f"Cannot read {argument}: it may hold only distributions, numbers and lists, as in {_EXAMPLE}.")


def _build(family: Any, args: list[Any], options: dict[str, Any], argument: str) -> Any:
    by_moments = hasattr(family, "from_moments")
    try:
        return (
            family.from_moments(**options)
            if by_moments and not args and set(options) == {"mean", "std"}
            else family(*args, **options)
        )
    except TypeError:
        fields = ", ".join(f"{field.name}=..." for field in family._fields())
        raise ValueError(
            f"{argument}: write {family_name(family)}({fields}){', or give mean and std' * by_moments}."
        ) from None


def describe(law: Any) -> Any:
    """A law as JSON's types."""
    if isinstance(law, dict):
        return {str(label): describe(item) for label, item in law.items()}
    if isinstance(law, list | tuple):
        return [describe(item) for item in law]
    if isinstance(law, Parametric):
        return {"family": family_name(type(law))} | {
            field.name: describe(getattr(law, field.name)) for field in law._fields()
        }
    return law.tolist() if hasattr(law, "tolist") else law
