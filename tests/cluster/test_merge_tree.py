import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from workers.pools.merge_tree import FAN_IN, MergeTree, Node, fold


def plain(parts):
    while len(parts) > 1:
        groups = [parts[i : i + FAN_IN] for i in range(0, len(parts), FAN_IN)]
        parts = [tuple(group) if len(group) > 1 else group[0] for group in groups]
    return parts[0]


@pytest.mark.parametrize("count", [1, 2, 8, 9, 63, 64, 65, 73, 513, 600])
def test_fold_merges_level_by_level(count):
    assert fold(range(count), count, tuple) == plain(list(range(count)))


@settings(derandomize=True, max_examples=50, deadline=None)
@given(st.integers(1, 150).flatmap(lambda count: st.permutations(range(count))))
def test_the_order_of_arrival_changes_nothing(order):
    tree, roots = MergeTree(len(order)), []
    for position in order:
        ready = tree.add(Node(0, position), position)
        while ready and len(ready[1]) > 1:
            ready = tree.add(ready[0], tuple(ready[1]))
        roots += ready[1] if ready else []
    assert roots == [plain(sorted(order))]


def test_fold_holds_few_parts():
    alive, most = 0, 0

    def parts():
        nonlocal alive, most
        for _ in range(FAN_IN**4):
            alive += 1
            most = max(most, alive)
            yield 1

    def merge(group):
        nonlocal alive
        alive -= len(group) - 1
        return sum(group)

    assert fold(parts(), FAN_IN**4, merge) == FAN_IN**4
    assert most <= 4 * FAN_IN
