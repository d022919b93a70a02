"""From what a user gave to a fit with a lane for each group."""

from collections.abc import Mapping

from ssrjax._core.labels import in_pieces
from ssrjax._core.waiting import doing
from ssrjax._fit.choosing import chooses, fit_batch
from ssrjax._fit.fleet.by_group import for_groups, split_of
from ssrjax._fit.fleet.grouped import GroupedFit, for_lanes
from ssrjax._fit.fleet.one_choice import pooled_aics, ranked_by
from ssrjax._fit.fleet.population import has_population
from ssrjax._fit.fleet.roles import assign
from ssrjax._fit.fleet.split import Split
from ssrjax._fit.fleet.together import FleetFit, fit_together
from ssrjax._fit.layout import Side
from ssrjax._fit.posing import Given, Settings, pose
from ssrjax._fit.results import Fitted
from ssrjax._samples.sample import Sample


@doing("fitting the groups")
def fit_groups(result: type[Fitted], entries: list[Given], settings: Settings) -> GroupedFit:
    if in_pieces.get() and (settings.joins_groups or chooses(entries)):
        raise ValueError(
            "OneOf, common= or random= needs the whole table, so it cannot run in pieces. Name one family."
        )
    split = split_of({_name(entry): entry.data for entry in entries})
    if settings.joins_groups:
        return _together(result, entries, settings, split)
    batches = split.each(lambda batch: fit_batch(result, *_of_batch(entries, settings, split, batch)))
    if chooses(entries):
        aics = pooled_aics(batches, list(map(len, split.members)), _repeated(entries))[0]
        batches = [ranked_by(batch, aics) for batch in batches]
    return GroupedFit.of(split, batches)


def _name(entry: Given) -> str:
    return Side(entry.role, entry.label, None).sample_name


def _repeated(entries: list[Given]) -> list[int]:
    """The sides with one sample that serves all the groups."""
    return [i for i, (_, _, x, _) in enumerate(entries) if isinstance(x, Sample) and not (x.grouping or x.batch_shape)]


def _of_batch(entries: list[Given], settings: Settings, split: Split, batch: int) -> tuple[list[Given], Settings]:
    own = [
        x._replace(data=for_groups(x.data, _name(x), split, batch), family=for_groups(x.family, "family", split, batch))
        for x in entries
    ]
    fixed = settings.fixed
    if isinstance(fixed, Mapping):
        fixed = {name: for_lanes(value, name, split.labels.count, split.lanes[batch]) for name, value in fixed.items()}
    return own, settings._replace(fixed=fixed)


def _together(result: type[Fitted], entries: list[Given], settings: Settings, split: Split) -> FleetFit:
    if chooses(entries):
        raise ValueError("common= and random= name the parameters of one family, so name that in place of OneOf.")
    if settings.copula is not None or settings.optimizer is not None:
        raise ValueError("common= and random= do not go with copula= or optimizer=.")
    posed = split.each(lambda batch: pose(*_of_batch(entries, settings, split, batch)))
    roles = assign(posed[0].layout, posed[0].given, _repeated(entries), settings.common, settings.random)
    if roles.random and split.labels.count < 2:
        raise ValueError("random= needs two or more groups, and its bounds need three.")
    is_alike = not any(x.batch_shape for x in (*posed[0].given, *(entry.data for entry in entries)))
    pooled = pose(entries, settings) if has_population(roles) and is_alike else None
    return fit_together(result, roles, split, posed, pooled)
