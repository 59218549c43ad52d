import re

import numpy as np
import pytest

from cosim.network.opendss.read import read_feeder
from cosim.network.topology import (
    search_tree,
    sections,
    spanning_tree,
    why_no_sections,
    why_not_radial,
)
from tests.circuits import CIRCUITS, write


@pytest.mark.parametrize("seed", range(10))
def test_search_recovers_a_shuffled_tree_and_finds_an_added_loop(seed):
    random = np.random.default_rng(seed)
    parent = {str(bus): str(random.integers(bus)) for bus in range(1, 30)}
    edges = [tuple(random.permutation(edge)) for edge in random.permutation([*parent.items()])]
    search = search_tree([*edges, edges[0], ("lost", "island")], ["0"])
    found = zip(search.buses[1:], search.parent[1:], strict=True)
    assert {bus: search.buses[up] for bus, up in found} == parent
    assert (search.parent < np.arange(30)).all()
    assert not search.loops
    assert search_tree([*edges, ("5", "new"), ("new", "9")], ["0"]).loops


def test_an_open_switch_closes_no_loop(tmp_path):
    feeder = read_feeder(write(tmp_path, CIRCUITS["open_switch"]))
    tree = spanning_tree(feeder)
    assert why_not_radial(feeder) is None
    assert tree.buses == ("src", "a", "b")
    names = [[feeder.branches[index].name for index in each] for each in tree.branches]
    assert names == [[], ["line.l1"], ["line.l2"]]
    assert [feeder.nodes[node] for node in tree.nodes[2]] == ["b.1", "b.2", "b.3"]


@pytest.mark.parametrize(
    ("feature", "together"),
    [
        ("three_windings_zero_reactance", {"x", "y"}),
        ("phases_part_and_meet", {"p1", "p2", "p3", "x"}),
    ],
)
def test_buses_that_must_be_solved_together(feature, together, tmp_path):
    feeder = read_feeder(write(tmp_path, CIRCUITS[feature]))
    nodes, parent = sections(feeder)[-1]
    assert {feeder.nodes[node].partition(".")[0] for node in nodes} == together
    assert parent == 2


def test_only_a_true_loop_is_named_and_the_command_given_opens_it(tmp_path):
    meshed = CIRCUITS["phases_part_and_meet"] + "\nnew line.tie bus1=src bus2=b"
    feeder = read_feeder(write(tmp_path, meshed))
    assert sections(feeder) is None
    message = why_no_sections(feeder)
    assert "line.out" in why_not_radial(feeder) and "line.out" not in message
    command = re.search(r'\["(.*)"\]', message)[1]
    assert sections(read_feeder(write(tmp_path, f"{meshed}\n{command}"))) is not None
