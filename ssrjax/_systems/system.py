"""A structure together with its components' names and its loading."""

import dataclasses
import functools
import itertools
import math
from collections.abc import Mapping, Sequence
from fractions import Fraction

from ssrjax._core.checks import check_choice, check_count
from ssrjax._systems import combinatorics
from ssrjax._systems.structure import Structure

Label = str | int
LOADINGS = ("common", "separate", "redistributed")
LIKE_LIMIT, UNLIKE_LIMIT = 1_000, 10
"""The parts that may share a redistributed load."""
BUNDLE_AS_LIMIT_STATE = """Write it as a limit state, whose margin follows the load as parts break. \
For k parts in parallel:

    def margin(v):
        return (jnp.sort(jnp.stack(v[:k])) * jnp.arange(k, 0, -1)).max() - k * v[k]

    ssrjax.rare_event(key, ssrjax.LimitState(margin, [*strengths, stress]))"""


@dataclasses.dataclass(frozen=True, repr=False)
class System:
    """A coherent system and its loading. Build one with `s_out_of_k`, `series` and their kin.

    It is hashable and has no array leaves, so it passes through `jit` as it is. A failed component's load
    moves to the others only with the loading "redistributed".
    """

    structure: Structure
    labels: tuple[Label | None, ...]
    """None for a fresh part, which is never the same as a part of another block."""
    _text: str = dataclasses.field(compare=False)
    loading: str = "common"
    stresses: int = 1
    shares: tuple[float, ...] | None = None
    """Of a redistributed load, unless they are equal."""
    service: tuple[float, float, float] | None = None
    """For the command line: the rate of loads, the time in service, and the share of strength lost in a unit of it."""

    @property
    def redistributes(self) -> bool:
        """Whether the result differs from that under a common stress."""
        return self.loading == "redistributed" and bool(self.shares or self.structure.need != self.structure.size)

    @property
    def each_share(self) -> tuple[float, ...]:
        return self.shares or (1.0,) * self.structure.size

    @property
    def is_large_bundle(self) -> bool:
        """Whether a search over it spends its time on arithmetic, and not on compiling."""
        return self.redistributes and self.structure.size > (6 if self.shares else 16)

    @property
    def is_ordinal(self) -> bool:
        """Whether R rests only on which strengths are above which stresses, as the closed forms need."""
        return not (self.redistributes or self.service)

    @functools.cached_property
    def components(self) -> tuple[Label, ...]:
        """The labels, in the order that lists of strengths follow. Fresh parts take the unused numbers."""
        taken = set(self.labels)
        unused = (number for number in itertools.count() if number not in taken)
        return tuple(next(unused) if label is None else label for label in self.labels)

    @property
    def signature(self) -> tuple[Fraction, ...]:
        """For like components, the exact chance that the 1st, 2nd, ... to fail brings the system down."""
        return combinatorics.signature(self.structure)

    @property
    def path_sets(self) -> tuple[frozenset[Label], ...]:
        """The minimal sets of components whose holding keeps the system working, smallest first."""
        return self._sets(paths=True)

    @property
    def cut_sets(self) -> tuple[frozenset[Label], ...]:
        """The minimal sets of components whose failure fails the system, smallest first."""
        return self._sets(paths=False)

    def _sets(self, paths: bool) -> tuple[frozenset[Label], ...]:
        found = combinatorics.minimal_sets(self.structure, paths)
        return tuple(frozenset(self.components[i] for i in members) for members in found)

    def with_loading(
        self, loading: str, *, stresses: int = 1, shares: Sequence[float] | Mapping[Label, float] | None = None
    ) -> "System":
        """The same structure under another loading.

        Args:
            loading: "common" if all components meet one stress, and "separate" if each draws its own. With
                "redistributed" the k components carry k times the stress, and the survivors take over from each
                that fails.
            stresses: Each stress is the largest of this many independent draws.
            shares: For "redistributed": each component's share of the load is in proportion to these, as to its
                stiffness. They are a list, or a dict by the components' names.
        """
        check_choice(loading, "loading", LOADINGS)
        if loading != "redistributed" and shares is not None:
            raise ValueError(f'shares is for the loading "redistributed", and not for {loading!r}.')
        stresses, own = check_count(stresses, "stresses"), None if shares is None else self._checked(shares)
        result = dataclasses.replace(self, loading=loading, stresses=stresses, shares=own)
        if loading == "redistributed" and self.structure.need is None:
            raise ValueError(
                f"{self} does not say where a failed part's load would go: only s-out-of-k, parallel and series "
                f"systems can be redistributed. {BUNDLE_AS_LIMIT_STATE}"
            )
        result.check_bundle(alike=not own)
        return result

    def check_bundle(self, alike: bool) -> None:
        """Refuse more parts than can share a redistributed load."""
        limit, kind = (LIKE_LIMIT, "like") if alike else (UNLIKE_LIMIT, "unlike")
        if self.redistributes and self.structure.size > limit:
            raise ValueError(
                f"{self} has {self.structure.size:,} {kind} parts, past the limit of {limit:,} for a redistributed "
                f"load. {BUNDLE_AS_LIMIT_STATE}"
            )

    def _checked(self, shares: Sequence[float] | Mapping[Label, float]) -> tuple[float, ...] | None:
        try:
            listed = [shares[label] for label in self.components] if isinstance(shares, Mapping) else shares
            numbers = tuple(map(float, listed))
        except (TypeError, ValueError, KeyError):
            numbers = ()
        if isinstance(shares, str) or not len(numbers) == len(self.components) == len(shares if numbers else ()):
            raise ValueError(
                f"shares must have a plain number for each of {list(self.components)!r:.200}, but is {shares!r:.80}. "
                "Shares that are random, or traced by JAX, need a LimitState."
            )
        if not all(0 < share < math.inf for share in numbers):
            raise ValueError(f"Each share must be positive and finite, but shares is {list(numbers)!r:.200}.")
        return numbers if len(set(numbers)) > 1 else None

    def unlabelled(self) -> "System":
        """What compiled code depends on."""
        return dataclasses.replace(self, labels=(), _text="")

    def __str__(self) -> str:
        return self._text

    def __repr__(self) -> str:
        stresses = f", largest of {self.stresses}" if self.stresses > 1 else ""
        shares = f", in shares {list(self.shares)}" if self.shares else ""
        return f"System({self._text}; {self.loading} stress{stresses}{shares})"
