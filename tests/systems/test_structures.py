import itertools
import math
from fractions import Fraction

import numpy as np
import pytest

import ssrjax as ssr
from tests.systems.random_systems import connected, grid, random_system


def minimal(sets):
    return {s for s in sets if not any(s - {item} in sets for item in s)}


def check_against_enumeration(system, works):
    parts, k = frozenset(system.components), len(system.components)
    subsets = [frozenset(chosen) for j in range(k + 1) for chosen in itertools.combinations(parts, j)]
    working = {s for s in subsets if works(s)}
    assert set(system.path_sets) == minimal(working)
    assert set(system.cut_sets) == minimal({parts - s for s in subsets if s not in working})
    survival = [Fraction(sum(len(s) == j for s in working), math.comb(k, j)) for j in range(k + 1)]
    assert system.signature == tuple(survival[k - i] - survival[k - i - 1] for i in range(k))


@pytest.mark.parametrize("seed", range(60))
def test_random_structures(seed):
    check_against_enumeration(*random_system(np.random.default_rng(seed), 8))


@pytest.mark.parametrize(("s", "kind", "circular"), list(itertools.product([1, 3, 7], "FG", [False, True])))
def test_consecutive_systems(s, kind, circular):
    def works(up):
        marks = "".join("G" if i in up else "F" for i in range(7))
        return (kind * s in marks * (1 + circular)) == (kind == "G")

    check_against_enumeration(ssr.consecutive(s, 7, kind=kind, circular=circular), works)


def test_the_bridge_is_its_network():
    edges = [("s", "a"), ("s", "b"), ("a", "b"), ("a", "t"), ("b", "t")]
    for system in (ssr.bridge(), ssr.from_network(edges, "s", "t")):
        check_against_enumeration(system, lambda up: connected([edges[i] for i in up], "s", "t"))
    assert ssr.bridge().signature == (0, Fraction(1, 5), Fraction(3, 5), Fraction(1, 5), 0)


def test_a_5_by_5_grid_has_the_known_number_of_paths():
    assert len(ssr.from_network(grid(5), (0, 0), (4, 4)).path_sets) == 8512  # OEIS A007764


def test_counts_make_fresh_parts_and_only_labels_repeat():
    pair = ssr.parallel(2)
    assert ssr.series(pair, pair).components == (0, 1, 2, 3)
    assert ssr.series(ssr.parallel("b", "a"), ssr.parallel("a", "c")).components == ("b", "a", "c")
    assert ssr.from_path_sets([[2, 0], [1, 2]]).components == (0, 1, 2)
    assert ssr.series(pair, 0, "pump").components == (1, 2, 0, "pump")
    assert ssr.s_out_of_k(2, 5, kind="F") == ssr.s_out_of_k(4, 5) != ssr.s_out_of_k(4, 5).with_loading("separate")


@pytest.mark.parametrize(
    "system",
    [
        ssr.s_out_of_k(3, 5),
        ssr.s_out_of_k(2, 5, kind="F"),
        ssr.series("pump-1", ssr.s_out_of_k(2, ["a", "b", "c"]), ssr.parallel(2)),
        ssr.parallel(ssr.bridge(), ssr.bridge(list("abcde"))),
        ssr.consecutive(2, 10, kind="F"),
        ssr.consecutive(2, list("abcd"), kind="G", circular=True),
        ssr.from_path_sets([[0, 1], [0, 2]]),
        ssr.from_cut_sets([["a"], ["b", "c"]]),
    ],
    ids=str,
)
def test_a_system_reads_back_from_its_text(system):
    assert ssr.parse_system(str(system)) == system


@pytest.mark.parametrize(
    "text",
    ["", "pump", "3-of", "series(a,", "series()", "series(a) b", "tree(a)", "consecutive-2-of-5", "print('x')", "1+1"],
)
def test_other_text_is_refused(text):
    with pytest.raises(ValueError, match="Cannot read the system"):
        ssr.parse_system(text)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: ssr.s_out_of_k(4, 3), "s = 4 > k = 3"),
        (lambda: ssr.s_out_of_k(0, 3), "at least 1"),
        (lambda: ssr.s_out_of_k(1.5, 3), "whole number"),
        (lambda: ssr.s_out_of_k(1, 3, kind="g"), "kind must be"),
        (lambda: ssr.series(), "empty"),
        (lambda: ssr.from_path_sets([[0], []]), "empty"),
        (lambda: ssr.from_path_sets([0, 1]), "list of components"),
        (lambda: ssr.from_network([(0, 1), (2, 3)], 0, 3), "never works"),
        (lambda: ssr.series(ssr.parallel(2).with_loading("separate"), "a"), "outermost"),
        (lambda: ssr.series(2).with_loading("seperate"), "Did you mean 'separate'"),
        (lambda: ssr.series(10**9), "limit of 100,000"),
        (lambda: ssr.consecutive(5000, 10_000, kind="F"), "limit of 1,000,000"),
        (lambda: ssr.parse_system("series(" * 5000 + "a" + ")" * 5000), "limit of 100"),
        (lambda: ssr.s_out_of_k(50, 100).path_sets, "limit is 200,000"),
        (lambda: ssr.series(ssr.s_out_of_k(5000, 10_000), "a").signature, "limit of 1,000,000 steps"),
        (lambda: ssr.from_network(grid(14), (0, 0), (13, 13)).signature, "limit of 1,000,000 steps"),
    ],
)
def test_bad_or_oversized_structures_are_refused(build, message):
    with pytest.raises(ValueError, match=message):
        build()
