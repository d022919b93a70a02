"""Random systems, each with its structure function written independently."""

import ssrjax as ssr


def connected(edges, source, sink):
    reached = {source}
    for _ in edges:
        reached |= {node for edge in edges if reached & set(edge) for node in edge}
    return sink in reached


def grid(size):
    nodes = [(i, j) for i in range(size) for j in range(size)]
    return [((i, j), other) for i, j in nodes for other in ((i + 1, j), (i, j + 1)) if max(other) < size]


def random_system(rng, labels, depth=2):
    """A system over some of `labels` names, which may repeat, and works(set of names that hold)."""
    if depth == 0 or (depth == 1 and rng.random() < 0.3):
        name = f"c{rng.integers(labels)}"
        return name, lambda up: name in up
    members, tests = zip(*(random_system(rng, labels, depth - 1) for _ in range(rng.integers(3, 6))), strict=True)
    kind, size = rng.integers(3), len(members)
    if kind == 0:
        s = int(rng.integers(1, size + 1))
        return ssr.s_out_of_k(s, members), lambda up: sum(test(up) for test in tests) >= s
    if kind == 1:
        cuts = [rng.choice(size, 2, replace=False) for _ in range(3)]
        system = ssr.from_cut_sets([[members[i] for i in cut] for cut in cuts])
        return system, lambda up: all(any(tests[i](up) for i in cut) for cut in cuts)
    edges = [(0, 2), (2, 1)] + [tuple(rng.integers(4, size=2).tolist()) for _ in range(size - 2)]
    system = ssr.from_network([(*edge, member) for edge, member in zip(edges, members, strict=True)], 0, 1)
    return system, lambda up: connected([edge for edge, test in zip(edges, tests, strict=True) if test(up)], 0, 1)
