"""Changes to a settled circuit, which make a plant differ from the controller's model."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np

from cosim.errors import InputError
from cosim.network.opendss.faults import Unused
from cosim.network.opendss.script import Compiled, run_commands
from cosim.network.opendss.session import Session

_LINES = 0  # this draw's place among those of one seed


@dataclass(frozen=True)
class Alteration:
    commands: tuple[str, ...] = ()
    impedance_error: float = 0.0  # each line is longer or shorter by up to this share
    seed: int = 0

    def apply(self, session: Session, master: Path, unused: Unused) -> Compiled:
        """The controls are off before and after, so taps stay where the model settled them."""
        lines = session.elements("line", disabled=True) if self.impedance_error else []
        errors = np.random.default_rng([self.seed, _LINES]).uniform(-1, 1, len(lines))
        for line, error in zip(lines, (self.impedance_error * errors).tolist(), strict=True):
            line.edit(length=line.number("length") * (1 + error))
        nodes = set(session.circuit.AllNodeNames())
        compiled = run_commands(session, master, self.commands, unused, "plant.commands")
        if session.solution.LoadMult() != 1:
            raise InputError(
                f"{master}: plant.commands: the profiles take the place of LoadMult. Edit the"
                ' loads, or use plant.load_error or a "scale_load" event.'
            )
        session.run("set controlmode=off")
        session.run("makebuslist")
        if changed := nodes ^ set(session.circuit.AllNodeNames()):
            raise InputError(
                f"{master}: plant.commands: these add or remove node {min(changed)}, and the plant"
                " must keep the model's nodes. Put such a change in feeder.commands."
            )
        return compiled
