"""The program that holds one GridLAB-D simulation; `process.Worker` starts it and speaks to it.

Each line of input is a JSON list of calls, and each line of output holds their results. It is
run by its path and imports nothing of this package, so that it starts quickly.
"""

import json
import os
import sys
from pathlib import Path
from typing import Any

# A checkpoint gives some hundred properties per object, most of them of no use to a power flow.
_UNUSED = ("last_", "measured_", "prev_", "GFA_", "fault_", "deltamode_", "residential_")


class Refused(Exception):
    """GridLAB-D answered with an error code; its reason is in the log."""


class Simulation:
    def __init__(self) -> None:
        from gridlabd import gridlabd_core

        self._success = gridlabd_core.GLDErrorCode.SUCCESS
        self._core = gridlabd_core.GridLabD()
        self._core.enable_message_capture(False)
        self._watched: list[list[str]] = []

    def _check(self, code: Any, what: str) -> None:
        if code != self._success:
            raise Refused(what)

    def load(self, name: str) -> None:
        self._check(self._core.load_glm([name]), "the model does not load")

    def properties(self, module: str, kind: str) -> list[str]:
        """A class's own properties. The load is made to fail, before anything is initialised."""
        text = f"module {module};\nobject {kind} {{ name probe; no_such_thing 1; }}\n"
        Path("probe.glm").write_text(text, encoding="utf-8")
        self._core.load_glm(["probe.glm"])
        return [name for name in self._core.get_object_properties("probe") if name[0] != "_"]

    def variable(self, name: str) -> str:
        return self._core.get_global(name)

    def by_class(self, kinds: list[str], names: list[str]) -> dict[str, dict[str, str]]:
        """These properties of every object of these classes, by object."""
        found: dict[str, dict[str, str]] = {}
        for kind in set(kinds) & set(self._core.get_all_classes()):
            for item in self._core.get_objects_by_class(kind):
                found[item] = dict(zip(names, self.get([[item, n] for n in names]), strict=True))
        return found

    def get(self, properties: list[list[str]]) -> list[str]:
        values = []
        for item, name in properties:
            code, value = self._core.get_property(item, name)
            self._check(code, f"{item} has no {name}")
            values.append(value)
        return values

    def set(self, assignments: list[list[str]]) -> None:
        for item, name, value in assignments:
            self._check(self._core.set_property(item, name, value), f"{item} refuses {name}")

    def watch(self, properties: list[list[str]]) -> None:
        self._watched = properties

    def watched(self) -> list[str]:
        return self.get(self._watched)

    def step(self, seconds: int) -> None:
        self._core.set_time_step(seconds)
        self._check(self._core.step()[0], "the step failed")

    def objects(self) -> dict[str, list[dict[str, Any]]]:
        self._core.set_global("checkpoint_type", "SIM")
        classes = json.loads(self._core.get_checkpoint_json())["objects"]
        return {
            kind: [
                {name: value for name, value in item.items() if not name.startswith(_UNUSED)}
                for item in listed["instances"]
            ]
            for kind, listed in classes.items()
        }


def main() -> None:
    # GridLAB-D prints to standard output, so the answers leave by a copy of it.
    answers = os.fdopen(os.dup(1), "w", encoding="utf-8")
    os.dup2(2, 1)
    simulation = Simulation()
    for line in sys.stdin:
        try:
            calls = json.loads(line)
            answer: Any = {"results": [getattr(simulation, name)(*rest) for name, *rest in calls]}
        except Refused as error:
            answer = {"refused": str(error)}
        print(json.dumps(answer), file=answers, flush=True)
    os._exit(0)  # GridLAB-D's own exit handlers can hang


if __name__ == "__main__":
    main()
