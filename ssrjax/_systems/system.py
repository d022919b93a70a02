"""A structure together with its components' names and its loading."""

import dataclasses
import functools
import itertools
from fractions import Fraction

from ssrjax._core.checks import check_choice, check_count
from ssrjax._systems import combinatorics
from ssrjax._systems.structure import Structure

Label = str | int


@dataclasses.dataclass(frozen=True, repr=False)
class System:
    """A coherent system and its loading. Build one with `s_out_of_k`, `series` and their kin.

    It is hashable and has no array leaves, so it passes through `jit` as it is. A failed component's load
    does not move to the others.
    """

    structure: Structure
    labels: tuple[Label | None, ...]
    """None for a fresh part, which is never the same as a part of another block."""
    _text: str = dataclasses.field(compare=False)
    loading: str = "common"
    stresses: int = 1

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

    def with_loading(self, loading: str, *, stresses: int = 1) -> "System":
        """The same structure under another loading.

        Args:
            loading: "common" if all components meet one stress, "separate" if each draws its own.
            stresses: Each stress is the largest of this many independent draws.
        """
        check_choice(loading, "loading", ("common", "separate"))
        return dataclasses.replace(self, loading=loading, stresses=check_count(stresses, "stresses"))

    def unlabelled(self) -> "System":
        """What compiled code depends on."""
        return dataclasses.replace(self, labels=(), _text="")

    def __str__(self) -> str:
        return self._text

    def __repr__(self) -> str:
        stresses = f", largest of {self.stresses}" if self.stresses > 1 else ""
        return f"System({self._text}; {self.loading} stress{stresses})"
