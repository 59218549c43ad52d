"""A voltage base for every bus, also where the model gives none."""

import math
from collections import defaultdict, deque

import numpy as np

from cosim.network.opendss.session import Element, Session

_ROOT3 = math.sqrt(3)


def complete_bases(session: Session, warnings: list[str], distrust: bool) -> dict[str, float]:
    """Each bus's line-to-ground kV, set in the engine too.

    The model's own bases stand, unless `distrust`ed. A bus without one, or without voltage (for
    which the engine's choice is arbitrary), takes the rated voltage of what feeds it.
    """
    circuit = session.circuit
    bases: dict[str, float] = {}
    missing, unset = [], 0
    for index, name in enumerate(circuit.AllBusNames()):
        circuit.SetActiveBusi(index)
        bus = session.dss.Bus
        given = 0.0 if distrust else bus.kVBase()
        if given > 0 and np.abs(bus.Voltages()).max(initial=0) > 1e-3:
            bases[name] = given
        else:
            missing.append(name)
            unset += given <= 0
    if not missing:
        return bases
    if unset:
        warnings.append(
            f"{unset} of {circuit.NumBuses()} buses have no voltage base in the model; they take"
            " the rated voltage of the source or transformer that feeds them."
        )
    for source in session.elements("vsource"):
        kv = source.number("basekv") / (_ROOT3 if source.integer("phases") > 1 else 1)
        bases.setdefault(_buses(source)[0], kv)
    _spread(session, bases)
    for name in missing:
        bases.setdefault(name, min(bases.values()))  # an island that nothing could feed
        session.run(f'setkvbase bus="{name}" kvln={bases[name]!r}')
    return bases


def _spread(session: Session, bases: dict[str, float]) -> None:
    # Each neighbour comes with its rated kV, or None when it has the same base.
    neighbours: dict[str, list[tuple[str, float | None]]] = defaultdict(list)
    for element in session.elements("line", "reactor", "capacitor", disabled=True):
        first, *others = _buses(element)
        for other in others:
            neighbours[first].append((other, None))
            neighbours[other].append((first, None))
    for element in session.elements("transformer", "autotrans"):
        windings = list(
            zip(_buses(element), element.numbers("kvs"), rated_kv(element), strict=True)
        )
        for bus, kv, _ in windings:
            for other, other_kv, rated in windings:
                neighbours[bus].append((other, None if other_kv == kv else rated))
    queue = deque(bases)
    while queue:
        bus = queue.popleft()
        for other, level_kv in neighbours[bus]:
            if other not in bases:
                bases[other] = level_kv or bases[bus]
                # A level is crossed last, so that a bus takes its base from its own level.
                (queue.append if level_kv else queue.appendleft)(other)


def _buses(element: Element) -> list[str]:
    return [name.partition(".")[0].lower() for name in element.active().BusNames()]


def rated_kv(transformer: Element) -> list[float]:
    """The line-to-ground kV of each winding's bus."""
    kvs = transformer.numbers("kvs")
    active = transformer.active()
    ends = np.reshape(active.NodeOrder(), (len(kvs), -1))[:, :2]
    between_phases = np.isin(ends, (1, 2, 3)).all(axis=1) | (active.NumPhases() > 1)
    return [float(kv) for kv in np.where(between_phases, kvs / _ROOT3, kvs)]
