"""Study files: from TOML to the arguments of `study`. Nothing in one is run as code."""

import re
import tomllib
from pathlib import Path
from typing import Any

import jax

import ssrjax
from ssrjax._cli.estimators import build_estimator
from ssrjax._cli.laws import parse_law
from ssrjax._cli.section import NUMBER, Section
from ssrjax._core.checks import check_choice
from ssrjax._io.text import read_text

FORMAT_VERSION = 1
_SIZE_LIMIT = 2**24
_KEYS = "seed replications strength stress systems loading stresses n m censoring estimators chunk_size".split()  # noqa: SIM905
_SCHEMES = {
    "type-i": ("limit", "fraction"),
    "type-ii": ("failures", "fraction"),
    "progressive": ("removed",),
    "random": ("law",),
}


def read_studies(path: Path, replications: int | None) -> dict[str, dict[str, Any]]:
    """Each study's arguments by its name, which is empty if the file is just one."""
    text = read_text(path, _SIZE_LIMIT)
    try:
        document = tomllib.loads(text)
    except (ValueError, RecursionError) as error:
        raise ValueError(f"{path} is not valid TOML: {error}") from None
    if (version := document.get("format_version", FORMAT_VERSION)) != FORMAT_VERSION:
        raise ValueError(f"{path} has format_version {version!r}, but this release reads only {FORMAT_VERSION}.")
    top, found = Section(document, str(path), ("format_version", *_KEYS, "studies")), {}
    studies = top.get("studies", dict, default={})
    if len({name.lower() for name in studies}) < len(studies):
        raise ValueError(f"The studies in {path} become folders, so their names must differ in more than letter case.")
    for name, items in studies.items():
        if not re.fullmatch(r"\w[\w.-]{0,99}", name):
            raise ValueError(f"A study's name becomes a folder's: use letters, digits, - and _, not {name!r}.")
        own = Section(items, f"[studies.{name}] of {path}", _KEYS)
        own.items = document | own.items
        found[name] = _arguments(own, replications)
    return found or {"": _arguments(top, replications)}


def _arguments(section: Section, replications: int | None) -> dict[str, Any]:
    laws = {role: _laws(section.get(role, str, dict, of=(str,)), role) for role in ("strength", "stress")}
    loading, stresses = section.get("loading", str, default="common"), section.get("stresses", int, default=1)
    texts = section.get("systems", list, str, default=["1-of-1"], of=(str,))
    systems = [
        system.with_loading(loading, stresses=stresses)
        for text in ([texts] if isinstance(texts, str) else texts)
        for system in _systems(text)
    ]
    estimator, truth = build_estimator(section.get("estimators", dict), section.place, systems, laws)
    stated = section.get("replications", *NUMBER, default=10_000)
    return laws | {
        "key": jax.random.key(section.get("seed", int, default=0) % 2**63),
        "estimator": estimator,
        "truth": truth,
        "system": systems,
        "n": section.get("n", int, list, of=(int,)),
        "m": section.get("m", int, list, default=None, of=(int,)),
        "replications": stated if replications is None else replications,
        "censoring": _censoring(section),
        "chunk_size": section.get("chunk_size", int, default=None),
    }


def _laws(given: str | dict[str, str], role: str) -> Any:
    if isinstance(given, str):
        return parse_law(given, role, batched=True)
    return {int(label) if label.isdecimal() else label: _laws(text, role) for label, text in given.items()}


def _systems(text: str) -> list[ssrjax.System]:
    if every := re.fullmatch(r"\s*s-of-([1-9]\d{0,3})\s*", text):
        return [ssrjax.s_out_of_k(s, int(every[1])) for s in range(1, int(every[1]) + 1)]
    return [ssrjax.parse_system(text)]


def _censoring(section: Section) -> tuple[Any, ...]:
    sides = Section(section.get("censoring", dict, default={}), f"censoring in {section.place}", ("strength", "stress"))

    def scheme(role: str) -> ssrjax.Censoring:
        items, place = sides.get(role, dict), f"censoring.{role} in {section.place}"
        kind = Section(items, place, ("scheme", *{key: 0 for keys in _SCHEMES.values() for key in keys})).get(
            "scheme", str
        )
        check_choice(kind, f"scheme in {place}", _SCHEMES)
        own = Section(items, place, ("scheme", *_SCHEMES[kind]))
        if kind == "progressive":
            return ssrjax.Censoring.progressive(own.get("removed", list, of=(int,)))
        if kind == "random":
            return ssrjax.Censoring.random(parse_law(own.get("law", str), f"law in {place}"))
        make: Any = ssrjax.Censoring.type_i if kind == "type-i" else ssrjax.Censoring.type_ii
        return make(**{key: own.get(key, *NUMBER, default=None) for key in _SCHEMES[kind]})

    return tuple(scheme(role) if role in sides.items else None for role in ("strength", "stress"))
