"""Running an operation on grouped data, which it sees as a few ordinary batches."""

import functools
import inspect
from collections.abc import Callable, Mapping
from typing import Any, ParamSpec, TypeVar

import jax
import numpy as np

from ssrjax._core.arrays import check_key
from ssrjax._core.labels import padded_widths
from ssrjax._fit.fleet.grouped import GroupedFit
from ssrjax._fit.fleet.split import Split, some_lanes
from ssrjax._fit.several import check_distinct
from ssrjax._samples.sample import Sample, as_sample

Arguments = ParamSpec("Arguments")
Found = TypeVar("Found")


def is_grouped(item: object) -> bool:
    return isinstance(item, GroupedFit) or (isinstance(item, Sample) and item.grouping is not None)


def split_of(named: Mapping[str, Any]) -> Split:
    """For those of some samples and fits that are grouped. They must have the same labels."""
    grouped = {name: item for name, item in named.items() if is_grouped(item)}
    samples = [item.grouping for item in grouped.values() if isinstance(item, Sample) and item.grouping]
    (first, labels), *others = ((name, getattr(item, "grouping", item).labels) for name, item in grouped.items())
    for name, own in others:
        labels.check_same(own, first, name)
    sizes = np.max([each.sizes for each in samples] or [np.ones(labels.count, int)], 0)
    widths, is_large = padded_widths(sizes) if samples else (sizes, False)
    batches = widths
    for split in (item.split for item in grouped.values() if isinstance(item, GroupedFit)):
        batches, is_large = batches * len(split.lanes) + split.batches, is_large or split.is_large
        widths = np.maximum(widths, np.array(split.widths)[split.batches])
    _, firsts, batches = np.unique(batches, return_index=True, return_inverse=True)
    return Split(labels, batches, tuple(widths[firsts].tolist()), is_large)


def for_groups(item: Any, name: str, split: Split, batch: int) -> Any:
    """A sample, a fit or a law, for one batch. If it has no labels it serves all, or has a lane for each in order."""
    lanes = split.lanes[batch]
    if isinstance(item, GroupedFit):
        return item.of_groups(lanes)
    if is_grouped(item):
        return item.of_groups(lanes, split.width_for(batch, item.grouping.sizes))
    count = split.labels.count
    if not (shape := getattr(item, "batch_shape", ())) or isinstance(item, type):
        return item.with_batch_shape(lanes.shape) if isinstance(item, Sample) else item
    if shape != (count,):
        raise ValueError(f"{name} is a batch of shape {shape}. Give one for all, or one for each of {count:,} groups.")
    return some_lanes(item, count, lanes)


def by_group(*names: str) -> Callable[[Callable[Arguments, Found]], Callable[Arguments, Found]]:
    """Let a function of batches take groups in these arguments: samples, or else a fit or several as "fit"."""

    def decorate(operation: Callable[Arguments, Found]) -> Callable[Arguments, Found]:
        signature = inspect.signature(operation)

        @functools.wraps(operation)
        def call(*args: Arguments.args, **options: Arguments.kwargs) -> Found:
            if not any(is_grouped(x) for given in (*args, *options.values()) for x in _members(given).values()):
                return operation(*args, **options)
            given = signature.bind(*args, **options).arguments
            given |= {name: as_sample(given[name], name, grouped=True) for name in names if name != "fit"}
            named = {f"{name}{key}": x for name in names for key, x in _members(given[name]).items()}
            if not any(map(is_grouped, named.values())):
                return operation(*args, **options)
            split = split_of(named)

            def run(batch: int) -> Found:
                own = {name: _for_members(given[name], name, split, batch) for name in names}
                if given.get("key") is not None and batch:  # or like lanes of two batches would have the same draws
                    own["key"] = jax.random.fold_in(check_key(given["key"]), batch)
                return operation(**given | own)  # type: ignore[call-arg]

            found: Any = split.joined(split.each(run))
            return found._replace(fit=given["fit"]) if "fit" in getattr(found, "without_lanes", ()) else found

        return call

    return decorate


def _members(given: object) -> dict[str, Any]:
    """Of a dict or a list of fits, each by its place, or else the thing itself. A list of numbers is one thing."""
    if isinstance(given, Mapping):
        return {f"[{key!r}]": item for key, item in given.items()}
    if isinstance(given, list | tuple) and given and hasattr(given[0], "status"):
        return {f"[{i}]": item for i, item in enumerate(given)}
    return {"": given}


def _for_members(given: Any, name: str, split: Split, batch: int) -> Any:
    members = _members(given)
    check_distinct(members.values())
    each = [for_groups(item, name + key, split, batch) for key, item in members.items()]
    return each[0] if "" in members else dict(zip(given, each, strict=True)) if isinstance(given, Mapping) else each
