"""The controller's answers as the plant reads them: JSON values, messages or plain numbers."""

from typing import Any

import numpy as np

from cosim.case import Case
from cosim.errors import RunError
from cosim.federation import protocol
from cosim.federation.messages import Messages
from cosim.federation.units import Converter, Quantity, check_text
from cosim.network.positions.chosen import commanded
from cosim.signals import Decision, Setpoints
from federates.link import Link

_QUANTITIES: dict[str, Quantity] = {"p_kw": "real power", "q_kvar": "reactive power"}


class Answers:
    """Made once all have joined. HELICS itself says nothing of a misspelt key or a wrong type."""

    def __init__(self, case: Case, link: Link, memory: Any) -> None:
        self.memory = memory  # the controller's own state, as it last sent it
        self.warnings: list[str] = []
        self._fleet, self._link, self._messages = case.fleet, link, Messages(case)
        self._step_seconds = case.scenario.time.step.total_seconds()
        self._by_endpoint = case.scenario.federation.transport == "endpoints"
        self._numbers = np.full((2, len(case.fleet.devices)), np.nan)
        self._numbers_in: int | None = None  # the last step that brought any
        self._converters: dict[tuple[int, int], Converter] = {}  # by place in `_numbers`
        self._units = case.units
        self._position_keys: dict[str, Converter] = {}  # by unit
        self._positions: dict[str, int] = {}
        if len(link.roster.names) == 1:
            raise RunError(
                "the broker began without the controller. Start it with --federates=2 or more"
            )
        self.controller = self._endpoint_owner() if self._by_endpoint else self._publisher(case)

    def read(self, step: int) -> list[tuple[Decision, float | None]]:
        """What has come. A message comes with the simulated time that it was under way."""
        interfaces, keys = self._link.interfaces, self._messages.keys
        if self._by_endpoint:
            answers = [(self._decoded(text, step), time) for text, time in interfaces.messages()]
            return [(each, self._transit(each, time)) for each, time in answers]
        if (text := interfaces.new_text(keys.setpoints)) is not None:
            return [(self._decoded(text, step), None)]
        if not self._read_numbers():
            return []
        self._numbers_in = step
        return [(each, None) for each in self.standing(step)]

    def close(self, last_step: int) -> None:
        """A controller that fails can look as if it had finished, and its last numbers stand."""
        step = self._numbers_in
        if step is not None and step < last_step and self._link.roster.has_left(self.controller):
            self.warnings.append(
                f"The controller has left, and its set-points of step {step} stood for the"
                f" remaining {last_step - step} step(s)."
            )

    def standing(self, step: int) -> list[Decision]:
        """The plain numbers so far, if any. As HELICS values do, they stand until changed."""
        if np.isnan(self._numbers).all() and not self._positions:
            return []
        owner = self._fleet.owner
        p_kw, q_kvar = (self._numbers / np.bincount(owner))[:, owner]
        return [Decision(Setpoints(step, p_kw, q_kvar, dict(self._positions)), "outside")]

    def _transit(self, decision: Decision, arrival: float) -> float:
        start = decision.setpoints.step * self._step_seconds
        seconds = round(arrival - start, 6)
        return seconds - protocol.ANSWER_AT if seconds > protocol.ANSWER_AT else 0.0

    def _decoded(self, text: str, step: int) -> Decision:
        keys = self._messages.keys
        decision, self.memory = self._messages.decode_setpoints(text)
        if decision.setpoints.step > step:
            raise RunError(
                f"bad message on {keys.setpoints}: step is {decision.setpoints.step} during"
                f" step {step}. Answer with the step of {keys.state}"
            )
        return decision

    def _read_numbers(self) -> bool:
        any_new = False
        for (row, device), converter in self._converters.items():
            if (value := self._link.interfaces.new_value(converter.key)) is None:
                continue
            number, any_new = converter.number(value), True
            self._numbers[row, device] = number.real
            if isinstance(number, complex) and (1, device) not in self._converters:
                self._numbers[1, device] = number.imag
        for unit, converter in self._position_keys.items():
            if (value := self._link.interfaces.new_value(converter.key)) is not None:
                try:
                    self._positions |= commanded(self._units, {unit: converter.number(value)})
                except ValueError as error:
                    raise converter.bad(str(error)) from None
                any_new = True
        return any_new

    def _endpoint_owner(self) -> str:
        name = self._messages.keys.endpoint("controller")
        if name not in self._link.roster.endpoint_owners:
            raise RunError(f"no federate has the global endpoint {name} (federation.transport)")
        return self._link.roster.endpoint_owners[name]

    def _publisher(self, case: Case) -> str:
        keys, roster = self._messages.keys, self._link.roster
        found = []
        if message := roster.publications.get(keys.setpoints):
            check_text(message)
            found.append(message)
        if case.scenario.federation.controller == "outside":
            for row, (name, unit) in enumerate(protocol.DEVICE_SCALARS.items()):
                for index, device in enumerate(case.fleet.devices):
                    each = roster.find(keys.device("controller", device.name, name))
                    if each and self._link.interfaces.is_subscribed(each.key):
                        converter = Converter(each, _QUANTITIES[name], default_unit=unit)
                        self._converters[row, index] = converter
                        found.append(each)
            for moved in case.units.dispatched if case.units else ():
                each = roster.find(keys.position("controller", moved.name))
                if each and self._link.interfaces.is_subscribed(each.key):
                    self._position_keys[moved.name] = Converter(each, "share", default_unit="pu")
                    found.append(each)
            start = keys.named("controller/device/"), keys.named("controller/unit/")
            unread = {key for key in roster.publications if key.startswith(start)}
            if unread := unread - {each.key for each in found}:
                self.warnings.append(
                    f"{len(unread)} key(s) name no device's p_kw or q_kvar and are not read, such"
                    f" as {min(unread)}."
                )
        if not found:
            raise RunError(
                f"no federate publishes {keys.setpoints}, nor any device's"
                f" {keys.device('controller', 'NAME', 'p_kw')} or q_kvar, as a global key."
                f" The federation has {', '.join(sorted(roster.names))}"
            )
        return found[0].owner
