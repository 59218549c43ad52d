"""What an outside plant publishes on its plain keys: voltages, head power, losses and charge."""

from dataclasses import replace

import numpy as np

from cosim.arrays import Ints
from cosim.case import Case
from cosim.errors import RunError
from cosim.federation.keymap import KeyMap
from cosim.federation.units import Converter, Quantity, Value
from cosim.network.feeder import GROUND
from cosim.signals import Outcome
from federates.link import Link
from federates.subscriptions import published

_MOST_PU = 1.6  # a line-to-line value, at 1.73, is more
_LEAST_LIVE_PU = 0.3


class Readings:
    """Made once all have joined. A value stands until the next, and one that never came is NaN."""

    def __init__(self, case: Case, link: Link, keymap: KeyMap) -> None:
        assert case.scenario.federation.keys
        self._case, self._link, self._given = case, link, case.scenario.federation.keys
        self._notes: dict[str, None] = {}
        self._voltage_keys = self._matched("voltages", "voltage", keymap.voltages())
        self._soc_keys = self._matched("soc", "share", keymap.soc())
        self._sums = {
            field: [self._converter(field, key, "power") for key in given.key]
            for field in ("head_power", "losses")
            if (given := getattr(self._given, field))
        }
        self._voltages = np.full(len(case.feeder.nodes), np.nan, complex)
        self._has_angle = np.zeros(len(case.feeder.nodes), bool)
        self._soc = np.full(len(case.fleet.batteries), np.nan)
        self._powers: dict[str, complex] = {}
        self._heard = False  # in this step
        read = [each for each, _ in (*self._voltage_keys, *self._soc_keys)]
        read += [each for converters in self._sums.values() for each in converters]
        self._owners = {link.roster.publications[each.key].owner for each in read}
        self._note_unread_nodes()

    @property
    def warnings(self) -> list[str]:
        return list(self._notes)

    def completed(self, outcome: Outcome) -> Outcome:
        """The devices' outcome, with the network's. This is for the link's thread."""
        self._heard = False
        self._read_voltages()
        head, losses = self._read_sum("head_power"), self._read_sum("losses")
        soc = outcome.soc.copy()
        for converter, battery in self._soc_keys:
            if (value := self._new_value(converter)) is not None:
                self._soc[battery] = share = converter.number(value).real
                if abs(share - 0.5) > 1:
                    raise converter.bad(f"a state of charge is from 0 to 1, not {share:g}")
        known = np.flatnonzero(np.isfinite(self._soc))
        soc[known] = self._soc[known]
        if not self._heard:
            self._check_silence(outcome.step)

        feeder = self._case.feeder
        monitor_pu, ends = abs(feeder.monitor_matrix @ self._voltages), feeder.monitors.nodes
        monitor_pu[(ends[:, 1] != GROUND) & ~self._has_angle[ends].all(axis=1)] = np.nan
        monitor_pu[~feeder.energised[ends[:, 0]]] = np.nan
        return replace(
            outcome,
            soc=soc,
            node_pu=abs(self._voltages),
            monitor_pu=monitor_pu,
            losses_kw=losses.real,
            head_p_kw=head.real,
            head_q_kvar=head.imag,
            loading_pu=None,
            most_loaded="",
            unbalance=None,
        )

    def _new_value(self, converter: Converter) -> Value | None:
        value = self._link.interfaces.new_value(converter.key)
        self._heard |= value is not None
        return value

    def _read_voltages(self) -> None:
        base_kv = self._case.feeder.base_kv
        for converter, nodes in self._voltage_keys:
            if (value := self._new_value(converter)) is None:
                continue
            voltages = converter.numbers(value, len(nodes), base_kv=base_kv[nodes[0]])
            if (most := abs(voltages).max()) > _MOST_PU:
                raise converter.bad(self._implausible(most, nodes))
            self._voltages[nodes], self._has_angle[nodes] = voltages, np.iscomplexobj(voltages)
        # One bus may be dead, but all of them near zero is a wrong unit.
        if 0 < (most := np.fmax.reduce(abs(self._voltages))) < _LEAST_LIVE_PU:
            converter, nodes = self._voltage_keys[0]
            raise converter.bad(self._implausible(most, nodes))

    def _implausible(self, size: float, nodes: Ints) -> str:
        return (
            f"it is {size:.3g} p.u. of {self._case.feeder.base_kv[nodes[0]]:.5g} kV from line to"
            " neutral. Check its unit, and the form of federation.keys.voltages"
        )

    def _read_sum(self, field: str) -> complex:
        """In kW and kvar. A real value says nothing of the reactive power."""
        unknown = complex(np.nan, np.nan)
        for converter in self._sums.get(field, ()):
            if (value := self._new_value(converter)) is not None:
                has_form = getattr(self._given, field).form
                total = (
                    converter.numbers(value).sum().item() if has_form else converter.number(value)
                )
                is_complex = isinstance(total, complex)
                self._powers[converter.key] = total if is_complex else complex(total, np.nan)
        parts = [self._powers.get(each.key, unknown) for each in self._sums.get(field, ())]
        return sum(parts) if parts else unknown

    def _check_silence(self, step: int) -> None:
        is_last = step == self._case.scenario.steps - 1  # it may publish only what has changed
        roster = self._link.roster
        in_step = [each for each in self._owners if not roster.timing(each).runs_ahead]
        if not is_last and in_step and all(map(roster.has_left, in_step)):
            raise RunError(f"the plant left the federation before step {step}")
        if not any(note.startswith("In some steps") for note in self._notes):
            note = (
                f"In some steps, from step {step} on, the plant published nothing new. Their rows"
                " hold its last values."
            )
            self._notes[note] = None

    def _converter(self, field: str, key: str, quantity: Quantity) -> Converter:
        name = f"federation.keys.{field}"
        publication = published(self._link, key, name, exact=False)
        default = "pu" if quantity == "share" else ""
        return Converter(publication, quantity, getattr(self._given, field), name, default)

    def _matched(
        self, field: str, quantity: Quantity, possible: list[tuple[str, Ints]]
    ) -> list[tuple[Converter, Ints]]:
        """Those of the possible keys that are published. If none is, the first is refused."""
        found = [each for each in possible if self._link.roster.find(each[0])] or possible[:1]
        return [(self._converter(field, key, quantity), place) for key, place in found]

    def _note_unread_nodes(self) -> None:
        feeder = self._case.feeder
        unread = feeder.energised.copy()
        for _, nodes in self._voltage_keys:
            unread[nodes] = False
        if unread.any():
            note = (
                f"The plant publishes no voltage for {unread.sum():,} of {len(unread):,} nodes,"
                f" such as {feeder.nodes[unread.argmax()]}. Limits are judged on the others."
            )
            self._notes[note] = None
