"""Collects loads and the laws of their ports into the table that a `Feeder` holds."""

from dataclasses import dataclass, field

import numpy as np

from cosim.network.feeder import BASE_KVA, GROUND, Load, LoadPorts
from cosim.network.opendss import laws


@dataclass(frozen=True)
class Geometry:
    """What the ports of one element have in common."""

    pairs: list[tuple[int, int]]
    v_nominal: float
    edges: laws.Edges
    exponents: tuple[float, float] = (1, 2)
    cutoff: float = 0


@dataclass
class Ports:
    """Parts are numbered after all elements, so that an element's index never depends on them."""

    first_part: int
    wholes: list[Load] = field(default_factory=list)
    parts: list[Load] = field(default_factory=list)
    rows: list[tuple] = field(default_factory=list)

    def add(self, load: Load, at: Geometry | None = None, law: np.ndarray = laws.NOTHING) -> int:
        """An element, and its index. `law` is that of each port, in kVA."""
        self.wholes.append(load)
        return self.connect(len(self.wholes) - 1, at, law)

    def add_part(
        self, load: Load, at: Geometry | None = None, law: np.ndarray = laws.NOTHING
    ) -> int:
        self.parts.append(load)
        return self.connect(self.first_part + len(self.parts) - 1, at, law)

    def connect(self, index: int, at: Geometry | None, law: np.ndarray) -> int:
        for nodes in at.pairs if at else ():
            if at and nodes[0] != nodes[1]:
                ends = nodes[::-1] if nodes[0] == GROUND else nodes
                self.rows.append(
                    (index, ends, at.v_nominal, at.edges, law, at.exponents, at.cutoff)
                )
        return index

    def table(self) -> LoadPorts:
        def column(index: int, kind: type, *shape: int) -> np.ndarray:
            return np.array([row[index] for row in self.rows], kind).reshape(-1, *shape)

        law = column(4, complex, 4, 4) / BASE_KVA
        return LoadPorts(
            load=column(0, np.int64),
            nodes=column(1, np.int64, 2),
            v_nominal=column(2, float),
            edges=np.maximum.accumulate(column(3, float, 3), axis=1),
            polynomial=law[:, :, :3].copy(),
            power_law=law[:, :, 3].copy(),
            exponents=column(5, float, 2),
            cutoff=column(6, float),
        )
