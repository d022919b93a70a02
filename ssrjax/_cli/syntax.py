"""The text of families and laws, such as "weibull(shape=8, scale=400)". It is parsed without JAX, and never run."""

import ast
import math
import re
from typing import Any, NamedTuple

from ssrjax._core.checks import check_choice

FAMILIES = [
    "bernoulli",
    "burr-xii",
    "chen",
    "clayton",
    "defective",
    "discrete",
    "equicorrelated",
    "exponential",
    "fgm",
    "gamma",
    "generalized-exponential",
    "geometric",
    "gompertz",
    "gumbel",
    "gumbel-min",
    "inverse-weibull",
    "kumaraswamy",
    "laplace",
    "logistic",
    "loglogistic",
    "lognormal",
    "lomax",
    "marshall-olkin",
    "maximum",
    "minimum",
    "mixture",
    "normal",
    "order-statistic",
    "pareto",
    "power-function",
    "proportional-hazard",
    "proportional-reversed-hazard",
    "rayleigh",
    "scaled",
    "shifted",
    "truncated",
    "uniform",
    "weibull",
]
UNKNOWN = object()
_LENGTH_LIMIT = 100_000
_EXAMPLE = '"weibull(shape=8, scale=400)"'


class Call(NamedTuple):
    """A law that is yet to be built."""

    family: str
    args: list[Any]
    options: dict[str, Any]


def key(name: str) -> str:
    return re.sub(r"[-_ ]", "", name).lower()


def check_family(name: str, argument: str) -> str:
    known = next((known for known in FAMILIES if key(known) == key(name)), name)
    check_choice(known, argument, FAMILIES)
    return known


def parse(text: str, argument: str, unknown: bool = False) -> Any:
    """A `Call`, a number or a list of them. If `unknown`, a ? may stand for a number."""
    if len(text) > _LENGTH_LIMIT:
        raise ValueError(f"{argument} is longer than the limit of {_LENGTH_LIMIT:,} characters.")
    source = re.sub(r"(?<=[A-Za-z])-(?=[A-Za-z])", "_", text.strip())
    try:
        tree = ast.parse(source.replace("?", "...") if unknown else source, mode="eval").body
    except (SyntaxError, RecursionError, MemoryError, ValueError):
        raise ValueError(f"Cannot read {argument} {text[:80]!r}: write it like {_EXAMPLE}.") from None
    return _value(tree, argument, unknown)


def _value(node: ast.expr, argument: str, unknown: bool) -> Any:
    match node:
        case ast.Constant(value=int() | float() as number) if not isinstance(number, bool) and abs(number) < 1e308:
            return number
        case ast.Constant(value=value) if unknown and value is ...:
            return UNKNOWN
        case ast.Name(id="inf"):
            return math.inf
        case ast.UnaryOp(op=ast.USub() | ast.UAdd() as sign, operand=ast.Constant() | ast.Name() as operand):
            return _value(operand, argument, False) * (-1 if isinstance(sign, ast.USub) else 1)
        case ast.List(elts=items):
            return [_value(item, argument, unknown) for item in items]
        case ast.Call(func=ast.Name(id=name), args=args, keywords=keywords):
            options = {str(keyword.arg): _value(keyword.value, argument, unknown) for keyword in keywords}
            if len(options) == len(keywords):
                return Call(check_family(name, argument), [_value(item, argument, unknown) for item in args], options)
    raise ValueError(f"Cannot read {argument}: it may hold only distributions, numbers and lists, as in {_EXAMPLE}.")


def _as_law(parsed: Any) -> Any:
    """A stress that is a bare number is sure to have that value."""
    return Call("discrete", [[parsed], [1]], {}) if isinstance(parsed, int | float) else parsed


def parse_side(texts: list[str], argument: str, unknown: bool = False) -> Any:
    """One law, a list of them, or a dict from NAME=LAW."""
    named = [re.fullmatch(r"\s*(\w[\w.-]*)\s*=(.*)", text, re.DOTALL) for text in texts]
    if not any(named):
        laws = [parse(text, argument, unknown) for text in texts]
        return laws[0] if len(laws) == 1 else laws
    by_name = {int(m[1]) if m[1].isdecimal() else m[1]: parse(m[2], argument, unknown) for m in named if m}
    if len(by_name) < len(texts):
        raise ValueError(f"Name each {argument} once, as in pump=weibull(shape=8, scale=400), or name none.")
    return by_name


def parse_sides(strength: list[str], stress: list[str], unknown: bool = False) -> tuple[Any, Any]:
    return parse_side(strength, "--strength", unknown), _as_law(parse_side(stress, "--stress", unknown))


class Regression(NamedTuple):
    regress: dict[str, list[str]] | list[str]
    columns: list[str]
    at: dict[str, str]


def pairs(texts: list[str] | None) -> dict[str, str]:
    """From NAME=VALUE. A value alone has an empty name."""
    return {name.strip(): value.strip() for name, _, value in (text.rpartition("=") for text in texts or [])}


def _tight(text: str) -> str:
    return "".join(text.split())


def _headings(text: str, known: set[str]) -> list[str]:
    """The text, split at commas into known headings. It is empty if there is no such way."""
    pieces, found = text.split(","), []
    while pieces:
        ends = [end for end in range(len(pieces), 0, -1) if _tight(",".join(pieces[:end])) in known]
        if not ends:
            return []
        found.append(",".join(pieces[: ends[0]]).strip())
        pieces = pieces[ends[0] :]
    return found


def _condition(text: str, columns: list[str]) -> tuple[str, str]:
    """From COLUMN=VALUE. A value alone has an empty name."""
    names, cuts = {_tight(name): name for name in columns}, [i for i, sign in enumerate(text) if sign == "="]
    if not cuts:
        return "", text.strip()
    cut = max((i for i in cuts if _tight(text[:i]) in names), default=cuts[0])
    return names.get(_tight(text[:cut]), text[:cut].strip()), text[cut + 1 :].strip()


def check_regression(given: Any) -> Regression:
    """From a command's --regress, --at and --category, if it has them."""
    named: dict[str, list[str]] = {}
    conditions = given.get("at") or []
    # A heading may hold a comma or an equals sign, and so may a level. A column is what both options can name.
    starts = {_tight(text[:i]) for text in conditions for i, sign in enumerate(text) if sign == "="}
    for text in given.get("regress") or []:
        parameter, _, names = ("", "", text) if _headings(text, starts) or "=" not in text else text.partition("=")
        found = _headings(names, starts) or [name.strip() for name in names.split(",")]
        named.setdefault(parameter.strip(), []).extend(found)
    columns = list(dict.fromkeys(name for names in named.values() for name in names))
    at = dict(_condition(text, columns) for text in conditions)
    if "" in named and len(named) > 1:
        raise ValueError("Name the parameter in every --regress, as in scale=temperature, or in none.")
    if "" in at:
        raise ValueError(f"--at takes COLUMN=VALUE, such as temperature=350, but is {at['']!r}.")
    if stray := [name for name in (*at, *(given.get("category") or ())) if name not in columns]:
        raise ValueError(f"--at and --category are for the columns that --regress names, and {stray[0]!r} is not one.")
    if lacking := [name for name in columns if name not in at]:
        raise ValueError(f"--regress needs the condition in service. Give --at {lacking[0]}=VALUE.")
    return Regression(named.get("", named), columns, at)


class ModelOptions(NamedTuple):
    families: list[Any]
    """For each side: a name, a `Call` for a template, or None for `OneOf`."""
    shared: list[str]
    fixed: Any
    known_stress: Any
    regression: Regression
    is_default: bool
    """Whether the user named no family."""


def check_model(given: Any, chooses: bool = True) -> ModelOptions:
    """From a command's --family, --shared, --fixed and --known-stress. If it `chooses`, the data may pick a family."""
    regression = check_regression(given)
    names_a_parameter = any(map(given.get, ("shared", "fixed", "common", "random"))) or (
        isinstance(regression.regress, dict) and regression.regress
    )
    text, depth, parts = given["family"] or ("auto" if chooses and not names_a_parameter else "weibull"), 0, [""]
    for character in text:
        depth += (character in "([") - (character in ")]")
        parts[-1:] = [parts[-1], ""] if character == "," and not depth else [parts[-1] + character]
    if len(parts) > 2:
        raise ValueError(f"--family takes one family, or a pair for strength and stress, but has {len(parts)}.")
    families = [
        None if key(part) == "auto" else parse(part, "--family") if "(" in part else check_family(part, "--family")
        for part in parts
    ]
    shared = [name.strip() for item in given.get("shared") or [] for name in item.split(",")]
    fixed: Any = given["fixed"] or []
    if not any(isinstance(family, Call) for family in families) or any("=" in item for item in fixed):
        fixed = dict(map(_assignment, fixed))
    if None in families and (given["fixed"] or (shared and any(families))):
        raise ValueError("With --family auto, there can be no --fixed, and --shared needs auto on both sides.")
    known = _as_law(parse(given["known_stress"], "--known-stress")) if given["known_stress"] else None
    if None in families and regression.regress and isinstance(regression.regress, dict):
        raise ValueError("With --family auto, give --regress a column alone, since the families' parameters differ.")
    return ModelOptions(families * (3 - len(families)), shared, fixed, known, regression, not given["family"])


def _assignment(text: str) -> tuple[str, float]:
    name, _, value = text.partition("=")
    try:
        return name.strip(), float(value)
    except ValueError:
        raise ValueError(f"--fixed takes NAME=VALUE, such as shape=2, but is {text!r}.") from None
