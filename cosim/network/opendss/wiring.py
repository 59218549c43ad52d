"""Elements that are wired so that the power flow has no sound solution."""

from collections import defaultdict

from cosim.network.opendss.controls import withdraw
from cosim.network.opendss.session import Element, Session

_SERIES = ("line", "reactor", "capacitor")
_FEEDING = (*_SERIES, "transformer", "autotrans", "vsource", "upfc", "gictransformer", "fault")


def leave_out_orphans(session: Session, warnings: list[str]) -> bool:
    """Disable what is on a bus that nothing else reaches, if it would leave that bus floating."""
    reached = {
        name.partition(".")[0].lower()
        for element in session.elements(*_FEEDING)
        for name in element.active().BusNames()
    }
    orphans = [
        element
        for element in session.elements("load", "generator", "pvsystem", "storage")
        if element.text("bus1").partition(".")[0] not in reached
        and (element.kind != "load" or 0 not in _terminals(element)[0][1])
    ]
    for element in orphans:
        warnings.append(
            f"{element.name} is on no feeder, as no line or transformer reaches its bus. It is left"
            " out; check the bus's name."
        )
        element.active().Enabled(False)
    if orphans:
        withdraw(session, {element.name for element in orphans})
    return bool(orphans)


def reconnect_in_delta(session: Session, warnings: list[str]) -> set[str]:
    """Reconnect wye inverters and generators that have no ground, as behind a delta winding.

    Their neutral carries no current, and at constant power its voltage has no stable solution.
    Returns those of fewer than three phases, which stay as they are.
    """
    wyes = [
        element
        for element in session.elements("pvsystem", "storage", "generator")
        if not element.integer("conn")
    ]
    windings = session.elements("transformer", "autotrans") if wyes else []
    if not any("delta" in each.text("conns") for each in windings):
        return set()
    grounded, used = _grounding(session, windings)
    stranded = set()
    for element in wyes:
        ((bus, nodes),) = _terminals(element)
        if bus in grounded or (nodes[-1] and (bus, nodes[-1]) in used):
            continue
        if len(nodes) == 4:
            element.edit(conn="delta", bus1=".".join([bus, *map(str, nodes[:3])]))
            warnings.append(
                f"{element.name} has conn=wye on a system with no ground, so it is connected in"
                " delta, with the same power."
            )
        else:
            stranded.add(element.name)
    return stranded


def _grounding(
    session: Session, transformers: list[Element]
) -> tuple[set[str], set[tuple[str, int]]]:
    """The buses with a metal path to ground, and the nodes that anything else is connected to."""
    neighbours: dict[str, list[str]] = defaultdict(list)
    reached = [_terminals(source)[0][0] for source in session.elements("vsource")]
    used: set[tuple[str, int]] = set()
    for element in (*transformers, *session.elements(*_SERIES, "load")):
        ends = _terminals(element)
        used.update((bus, node) for bus, nodes in ends for node in nodes)
        if element.kind in _SERIES or element.kind == "autotrans":
            for bus, _ in ends[1:]:
                neighbours[bus].append(ends[0][0])
                neighbours[ends[0][0]].append(bus)
        if element.kind == "transformer" and element.integer("phases") > 1:
            # A delta winding has a spare conductor, which the engine puts on ground.
            conns = element.text("conns").strip("[], ").replace(",", " ").split()
            ends = [
                (bus, nodes[:-1] if conn == "delta" else nodes)
                for (bus, nodes), conn in zip(ends, conns, strict=True)
            ]
        reached += [bus for bus, nodes in ends if 0 in nodes]
    grounded = set(reached)
    while reached:
        fresh = set(neighbours[reached.pop()]) - grounded
        grounded |= fresh
        reached += fresh
    return grounded, used


def _terminals(element: Element) -> list[tuple[str, list[int]]]:
    """Each terminal's bus and node numbers."""
    active = element.active()
    buses = [name.partition(".")[0].lower() for name in active.BusNames()]
    return list(zip(buses, active.NodeOrder().reshape(len(buses), -1).tolist(), strict=True))
