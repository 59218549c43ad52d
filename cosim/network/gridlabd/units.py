"""The taps and capacitors of a .glm. Each phase is a unit, as it is in GridLAB-D."""

from collections.abc import Iterable, Mapping

from cosim.network.feeder import Branch
from cosim.network.gridlabd.read import Model
from cosim.network.positions.laws import Law
from cosim.network.positions.unit import Unit


class GlmUnits:
    """A `Catalogue`, with names such as "regulator.r1.2" and "capacitor.c1.3"."""

    def __init__(self, model: Model) -> None:
        self._model, self._units = model, dict[str, Unit]()
        grid, items = model.grid, model.snapshot.items
        for key, knob in grid.knobs.items():
            branch, item, start = key.rpartition(".")[0], items[knob.item], round(grid.settled[key])
            if item["class"] not in ("regulator", "capacitor"):
                continue
            is_tap = item["class"] == "regulator"
            rule = items[item["configuration"]] if is_tap else item
            low, high = (-abs(rule["lower_taps"]), rule["raise_taps"]) if is_tap else (0, 1)
            positions = range(min(int(low), start), max(int(high), start) + 1)
            name = f"{branch}.{key[-1]}"
            self._units[name] = Unit(
                name,
                "tap" if is_tap else "capacitor",
                branch,
                (key,),
                {position: (float(position),) for position in positions},
                start,
                branch if rule.get("control_level") == "BANK" else "",
            )
        self.usual = self.names = list(self._units)

    def unit(self, name: str) -> Unit:
        return self._units[name]

    def laws(self) -> tuple[list[Law], list[str]]:
        """GridLAB-D's controls have none."""
        items = self._model.snapshot.of("regulator_configuration", "capacitor")
        rules = [item for item in items if item.get("Control", item.get("control")) != "MANUAL"]
        return [], [item["name"] for item in rules]

    def branches(self, settings: Mapping[str, float], names: Iterable[str]) -> list[Branch]:
        return self._model.branches(self._model.grid.settled | dict(settings), set(names))
