"""Steps a circuit through time in the model's own mode, so that its devices run by themselves."""

from collections.abc import Sequence

import numpy as np

from cosim.arrays import Floats
from cosim.network.opendss.circuit import Circuit
from cosim.network.opendss.faults import DISPATCHERS
from cosim.network.opendss.session import Element, ffi
from cosim.network.opendss.shapes import MODES


def start_clock(circuit: Circuit, seconds: float) -> None:
    """Leave snapshot mode. Regulators and capacitors stay as they are, frozen or free."""
    session, solution = circuit.session, circuit.session.solution
    free = solution.ControlMode() >= 0
    grid_controls = session.elements("regcontrol", "capcontrol")
    # A change of mode resets the controls that are enabled, and a monitor would grow for ever.
    for element in (*grid_controls, *session.elements("monitor")):
        element.active().Enabled(False)
    circuit.rebuild()  # at nominal load, as a plain script has it from its snapshot
    session.run(f"set mode={circuit.shapes.mode} number=1")
    for control in grid_controls if free else ():
        control.active().Enabled(True)
    acting = free or (circuit.controls_act and session.elements(*DISPATCHERS))
    session.run(f"set controlmode={'static' if acting else 'off'}")
    set_clock(circuit, seconds)


def set_clock(circuit: Circuit, seconds: float) -> None:
    hour, rest = divmod(seconds, 3600)
    circuit.session.solution.Hour(int(hour))
    circuit.session.solution.Seconds(rest)


class Levers:
    """Gives each element a shape of one point, which is ours to set before each step.

    Unlike a property, that changes nothing else in the element, and needs no new factorisation.
    """

    def __init__(self, circuit: Circuit, elements: Sequence[Element], values: Floats) -> None:
        session = circuit.session
        # The engine reads these two arrays in place, so they must last as long as its circuit.
        self.real, self.reactive = np.array(values, float), np.array(values, float)
        session.borrowed += [self.real, self.reactive]
        real, reactive = (ffi.from_buffer("double[]", x) for x in (self.real, self.reactive))
        number = 0
        for place, element in enumerate(elements):
            while session.find(f"loadshape.{(name := f'cosim_{number}')}"):
                number += 1
            session.run(f"new loadshape.{name} npts=1 interval=1")
            shape = session.find(f"loadshape.{name}")
            assert shape is not None
            session.lib.Alt_LoadShape_Set_Points(
                shape.handle, 1, ffi.NULL, real + place, reactive + place, True, False, 1
            )
            element.edit(**dict.fromkeys(MODES, name))
            number += 1
