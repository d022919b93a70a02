"""A fit's fields as JSON, and back. Reading runs no code from the file, and imports nothing that it names."""

import dataclasses
from collections.abc import Iterator, Mapping
from typing import Any

import jax
import numpy as np

from ssrjax._core.arrays import is_concrete
from ssrjax._core.documents import Foreign, pack, sealed, unpack
from ssrjax._core.labels import Labels
from ssrjax._core.types import DType
from ssrjax._distributions.dependent import Dependent, copula_among, margin_of
from ssrjax._distributions.parameters import Parametric
from ssrjax._fit.layout import LENDER, Layout, Side
from ssrjax._fit.planning import planned_again
from ssrjax._samples.kinds import SAMPLE_KINDS
from ssrjax._samples.sample import Sample
from ssrjax._samples.stopping import Stopping

FORMAT = "ssrjax fit"
FORMAT_VERSION = 3

_COLUMNS = ("lower", "upper", "counts", "entry", "covariates", "categories", "stopping", "limit")
ARRAYS = ("estimates", "covariance_root", "loglik", "status")


def encode(body: dict[str, Any]) -> str:
    return sealed(FORMAT, FORMAT_VERSION, body)


def described(fit: Mapping[str, Any], arrays: Mapping[str, Any] | None = None) -> dict[str, Any]:
    """A fit's fields as facts about its data and its model. How the code searches is worked out again on loading.

    Each column of the covariance's root chiefly moves the parameter that `columns` names.
    """
    if not is_concrete(dict(fit)):
        raise ValueError("A fit cannot be saved under jit, vmap or grad. Return it, and save it then.")
    layout: Layout = fit["layout"]
    sides = [
        {
            "role": side.role,
            "label": side.label if isinstance(side.label, str | None) else int(side.label),
            "law": encoded(margin_of(law)),
            "copula": encoded(copula_among([law])),
            "is_template": side.templated,
            "sample": sample
            and {"kind": sample.kind.name} | {name: encoded(getattr(sample, name)) for name in _COLUMNS},
        }
        for side, law, sample in zip(layout.sides, fit["given"], fit["samples"], strict=True)
    ]
    free = [{"owners": p.owners, "slope": p.slope and p.slope.described()} for p in layout.parameters]
    return {
        "precision": fit["loglik"].dtype.name,
        "criterion": layout.criterion,
        "sides": sides,
        "free": free,
        "columns": layout.columns,
        "categories": layout.categories,
        "origin": encoded(fit["origin"]),
        "has_condition": fit["has_condition"],
        **{name: encoded((arrays or fit)[name]) for name in ARRAYS},
    }


def described_labels(labels: Labels) -> list[dict[str, Any]]:
    def cells(name: str, column: np.ndarray) -> list[Any]:
        found = (column.astype(str) if column.dtype.kind == "M" else column).tolist()
        if kinds := set(map(type, found)) - {str, int, float, bool}:
            raise ValueError(
                f"The labels of {name!r} are of the type {kinds.pop().__name__}. To save, make them texts."
            )
        return found

    pairs = zip(labels.names, labels.columns, strict=True)
    return [{"name": name, "type": column.dtype.name, "values": cells(name, column)} for name, column in pairs]


def restored_labels(columns: list[dict[str, Any]]) -> Labels:
    return Labels(tuple(x["name"] for x in columns), tuple(np.array(x["values"], x["type"]) for x in columns))


def encoded(item: object) -> object:
    if isinstance(item, jax.Array | np.ndarray | np.number):
        return {"array": pack(np.asarray(item))}
    if isinstance(item, tuple | list):
        return list(map(encoded, item))
    if isinstance(item, dict):
        return {"named": {name: encoded(value) for name, value in item.items()}}
    if isinstance(item, Stopping):
        return {"stopping": {"removed": list(item.removed), "rule": item.rule}}
    if item is None or isinstance(item, str | int):
        return item
    if not isinstance(item, Parametric):
        raise ValueError(
            f"This fit cannot be saved: one of its laws holds a function or a system ({type(item).__name__}), which "
            "JSON cannot store. Save a fit_sample of each sample instead."
        )
    fields = {field.name: encoded(getattr(item, field.name)) for field in item.declared_fields()}
    return {"family": _name(type(item)), "fields": fields}


def _name(family: type) -> str:
    """A user's own family is told from ours, and from others of its name, by its module."""
    return family.__name__ if family.__module__.startswith("ssrjax.") else f"{family.__module__}:{family.__qualname__}"


def _families(base: type[Parametric] = Parametric) -> Iterator[type[Parametric]]:
    for family in base.__subclasses__():
        yield family
        yield from _families(family)


def _family(name: str, fields: Mapping[str, object]) -> type[Parametric]:
    own = name.partition(":")[2]
    found = [family for family in _families() if _name(family) == name]
    found = found or [family for family in _families() if own and _name(family).partition(":")[2] == own]
    if not found or {field.name for field in found[-1].declared_fields()} != set(fields):
        raise Foreign(
            f"The saved fit uses the family {name!r}, with the parameters {', '.join(fields)}. Define or import that "
            "family before loading it."
        )
    return found[-1]


def decoded(item: Any, dtype: DType) -> Any:
    """The inverse of `encoded`, with its numbers in this precision."""
    if not isinstance(item, dict):
        return tuple(decoded(each, dtype) for each in item) if isinstance(item, list) else item
    if "array" in item:
        return unpack(item["array"], dtype)
    fields = {name: decoded(x, dtype) for name, x in (item.get("fields") or next(iter(item.values()))).items()}
    if "named" in item:
        return fields
    if "stopping" in item:
        return Stopping(**fields)
    return _family(item["family"], fields).without_checks(**fields)


def restored(body: Mapping[str, Any], dtype: DType) -> dict[str, Any]:
    """The fields that were `described`."""
    sides, laws, samples = [], [], []
    for each in body["sides"]:
        law, copula, sample = decoded(each["law"], dtype), decoded(each["copula"], dtype), each["sample"]
        columns = {name: decoded(sample[name], dtype) for name in _COLUMNS} if sample else {}
        sample = sample and Sample.without_checks(kind=SAMPLE_KINDS[sample["kind"]], **columns)
        side = Side(
            each["role"], each["label"], sample and sample.kind, each["is_template"], criterion=body["criterion"]
        )
        side = dataclasses.replace(side, is_late=columns.get("entry") is not None, tied_to=copula and 1)
        sides.append(LENDER if side.role == LENDER.role else side)
        laws.append(Dependent.without_checks(base=law, copula=copula, stress=()) if copula else law)
        samples.append(sample)
    free = [decoded([each["owners"], each["slope"]], dtype) for each in body["free"]]
    layout = planned_again(sides, laws, free, decoded(body["categories"], dtype))
    rows = [[owners for owners, _ in free].index(parameter.owners) for parameter in layout.parameters]
    order = [body["columns"].index(rows[i]) for i in layout.columns]
    estimates, root, loglik, status = (decoded(body[name], dtype) for name in ARRAYS)
    arrays = estimates[..., rows], root[..., rows, :][..., order], loglik, status.astype(np.int32)
    model = {"layout": layout, "given": tuple(laws), "samples": tuple(samples), "has_condition": body["has_condition"]}
    return dict(zip(ARRAYS, arrays, strict=True)) | model | {"origin": decoded(body["origin"], dtype)}


def migrated(document: dict[str, Any]) -> dict[str, Any]:
    """A document of any version, in the present one. Versions 1 and 2 held the code's own records."""
    if document["format_version"] == FORMAT_VERSION:
        return document
    if "groups" not in document:
        return _from_records(document)
    groups = [_from_records(old) | old["maxima"]["named"] | {"forms": old["forms"]} for old in document["groups"]]
    return document | {"groups": groups}


def _from_records(old: dict[str, Any]) -> dict[str, Any]:
    layout, state = old["layout"], old["state"]
    sides = [
        {"role": side["role"], "label": side["label"], "is_template": side["templated"], "copula": None}
        | {"law": law, "sample": sample and sample["sample"]}
        for side, law, sample in zip(layout["sides"], state["given"], state["samples"], strict=True)
    ]
    free = [
        {
            "owners": each["owners"],
            "slope": each["slope"] and [each["slope"][key] for key in ("target", "covariate", "level")],
        }
        for each in layout["parameters"]
    ]
    is_last = [layout["sides"][side]["profiled"] == name for side, name in (each["owners"][0] for each in free)]
    model = {"sides": sides, "free": free, "columns": sorted(range(len(free)), key=is_last.__getitem__)}
    return old | state | model | {"criterion": layout["sides"][0]["criterion"], "categories": layout["categories"]}
