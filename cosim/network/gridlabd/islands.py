"""Parts of a .glm that have no supply, which NR must be told to leave out."""

from collections import defaultdict
from collections.abc import Mapping
from typing import Any

from cosim.network.gridlabd.session import PHASES

# Without it, NR's matrix is singular once a bus has no supply, and its result means nothing.
ISLANDS = """\
object fault_check {
  name cosim_islands;
  check_mode ONCHANGE;
  strictly_radial false;
  reliability_mode true;
  grid_association true;
}
"""


def has_island(items: Mapping[str, Mapping[str, Any]]) -> bool:
    """Whether some phase of a bus has no closed path to a swing bus."""
    nodes = {name: item for name, item in items.items() if "bustype" in item}
    children = {name: item["parent"] for name, item in nodes.items() if item.get("parent") in nodes}
    links = [item for item in items.values() if "from" in item and item.get("status") != "OPEN"]
    for phase in PHASES:
        neighbours = defaultdict(list)
        closed = [(link["from"], link["to"]) for link in links if phase in link["phases"]]
        for one, other in (*children.items(), *closed):
            neighbours[one].append(other)
            neighbours[other].append(one)
        reached = {name for name, item in nodes.items() if item["bustype"] == "SWING"}
        waiting = list(reached)
        while waiting:
            found = set(neighbours[waiting.pop()]) - reached
            reached |= found
            waiting += found
        if any(phase in item["phases"] and name not in reached for name, item in nodes.items()):
            return True
    return False
