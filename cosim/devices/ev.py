"""Electric vehicles: a plug that must deliver each session's energy between two times.

The state is the energy drawn since the outlook began, summed over its sessions. The state of
charge is the present session's progress, from 0 when it may give no more to 1 when it is served.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from datetime import timedelta
from typing import Any, NamedTuple, Self

import numpy as np

from cosim.arrays import Floats, Ints
from cosim.devices.base import Energy, Outlook, Power, Store, StoreBlock
from cosim.scenario.time_schema import TimeSection

_HOUR = timedelta(hours=1)
_INSTANT_HOURS = 1e-7  # times nearer than this are the same, whatever their rounding


class Session(NamedTuple):
    arrive: float  # hours since the run began
    depart: float
    kwh: float  # at the plug


class _Visits(NamedTuple):
    """The sessions that an outlook meets, by plug and then by time."""

    plug: Ints
    kwh: Floats
    delivered_kwh: Floats  # before the outlook
    owed_kwh: Floats  # the rest, or as much of it as the time and the rating allow
    rate_kw: Floats
    stay_hours: Floats  # what is left of it
    plugged_hours: Floats  # (steps, sessions) by each step's end


class EVs(StoreBlock):
    def __init__(self, devices: Sequence["EV"]) -> None:
        super().__init__(devices)
        rows = [(plug, *each) for plug, ev in enumerate(devices) for each in sorted(ev.sessions)]
        plug, self._arrive, self._depart, self._kwh = np.reshape(rows, (-1, 4)).T
        self._plug = plug.astype(np.int64)
        self._announced = np.array([ev.known == "in_advance" for ev in devices], bool)[self._plug]

    def power(self, outlook: Outlook) -> Power:
        visits, hours = self._visits(outlook), outlook.hours[:, None]

        def per_hour(so_far: Floats) -> Floats:
            return np.diff(self._per_plug(visits, so_far), axis=0, prepend=0) / hours

        plugged = per_hour(visits.plugged_hours) * outlook.in_service
        most_kw = plugged * self.column("most_kw")
        given_kw = most_kw * self.column("bidirectional")
        at_once = per_hour(np.minimum(visits.owed_kwh, visits.rate_kw * visits.plugged_hours))
        return Power(plugged * self.column("kva"), -most_kw, given_kw, given_kw, -at_once)

    def energy(self, outlook: Outlook) -> Energy:
        visits = self._visits(outlook)
        owed, plugged = visits.owed_kwh, visits.plugged_hours
        arrived, departed = plugged > 0, plugged > visits.stay_hours - _INSTANT_HOURS
        lowest = arrived * -(visits.delivered_kwh + self.column("discharge_kwh")[visits.plug])
        leaves = np.diff(departed, axis=0, prepend=False)
        # In a step that sessions share, none may count on the time or the energy of another.
        present = np.diff(plugged, axis=0, prepend=0) > 0
        shared = present & (self._per_plug(visits, present.astype(float))[:, visits.plug] > 1)
        leaves_next = np.roll(shared & leaves, -1, axis=0)
        leaves_next[-1] = False
        latest = owed - visits.rate_kw * (visits.stay_hours - plugged)
        lowest[shared & ~leaves] = 0
        needed = np.where(departed, owed, np.where(leaves_next, np.maximum(latest, lowest), lowest))
        most = np.where(shared, np.minimum(owed, visits.rate_kw * plugged), arrived * owed)
        # A session that outlasts the outlook gets its share by time. Were it left to the last
        # possible moment, all the plugs would need their full power at once.
        needed[-1] = owed * plugged[-1] / visits.stay_hours
        due = leaves | leaves_next
        due[-1] |= ~departed[-1]
        unserved = self._per_plug(visits, due * owed) * self.column("may_go_unserved")
        slack = np.zeros_like(plugged)
        full_power_hours = np.divide(owed, visits.rate_kw, out=0 * owed, where=owed > 0)
        slack[-1] = ~departed[-1] * (visits.stay_hours - full_power_hours)
        floor, ceiling, needed, slack = (
            self._per_plug(visits, each) for each in (lowest, most, needed, slack)
        )
        slack[-1, visits.plug[leaves[-1]]] = 0
        return Energy(np.ones_like(floor), 0 * floor, floor, ceiling, needed, unserved, slack)

    def after(self, outlook: Outlook, energy_kwh: Floats) -> tuple[Floats, Floats]:
        visits = self._visits(outlook)
        plug, plugged = visits.plug, visits.plugged_hours[0]
        # A plug's sessions take the step's energy in turn, each as much as it can.
        most = np.minimum(visits.owed_kwh, visits.rate_kw * plugged)
        before = np.cumsum(most) - most
        first = np.searchsorted(plug, plug)
        taken = np.minimum(energy_kwh[plug] - (before - before[first]), most)
        taken = np.where(first == np.arange(len(plug)), taken, np.maximum(taken, 0))
        delivered, spare = visits.delivered_kwh + taken, self.column("discharge_kwh")[plug]

        soc, span = np.zeros(len(self.devices)), visits.kwh + spare
        soc[plug] = np.divide(delivered + spare, span, out=np.ones_like(span), where=span > 0)
        short = (plugged > visits.stay_hours - _INSTANT_HOURS) * (visits.kwh - delivered).clip(0)
        return soc.clip(0, 1), self._per_plug(visits, short[None])[0]

    def _visits(self, outlook: Outlook) -> _Visits:
        now, ends = outlook.start_hours, outlook.start_hours + np.cumsum(outlook.hours)
        met = (self._depart > now + _INSTANT_HOURS) & (self._arrive < ends[-1] - _INSTANT_HOURS)
        if not outlook.foresight:
            met &= self._announced | (self._arrive < now + _INSTANT_HOURS)
        plug, arrive, kwh = self._plug[met], self._arrive[met], self._kwh[met]
        spare = self.column("discharge_kwh")[plug]
        delivered = (arrive < now - _INSTANT_HOURS) * (outlook.soc[plug] * (kwh + spare) - spare)
        begin = np.maximum(arrive, now)
        stay = self._depart[met] - begin
        rate = (self.column("most_kw") * outlook.in_service)[plug]
        plugged = np.minimum(ends[:, None] - begin, stay)
        plugged[plugged < _INSTANT_HOURS] = 0
        owed = np.clip(kwh - delivered, 0, rate * stay)
        return _Visits(plug, kwh, delivered, owed, rate, stay, plugged)

    def _per_plug(self, visits: _Visits, values: Floats) -> Floats:
        """(steps, plugs) sums of (steps, sessions) values."""
        sums = np.zeros((len(values), len(self.devices)))
        plugs, firsts = np.unique(visits.plug, return_index=True)
        if len(plugs):
            sums[:, plugs] = np.add.reduceat(values, firsts, axis=1)
        return sums


@dataclass(frozen=True, kw_only=True)
class EV(Store):
    kind = "ev"
    label = "EV"
    block = EVs
    has_sessions = True

    sessions: tuple[Session, ...]
    balanced: bool = True
    min_power_factor: float = 1.0
    known: str = "in_advance"  # or "on_arrival"
    firm: bool = False
    bidirectional: bool = False
    discharge_kwh: float = 0.0

    @classmethod
    def build(cls, fields: Mapping[str, Any], time: TimeSection) -> Self:
        """A session that is under way when the run begins still needs all its energy."""
        own = dict(fields)
        own["discharge_efficiency"] = own.pop("round_trip_efficiency", 1.0)
        sessions = [
            (*(time.elapsed(each[key]) / _HOUR for key in ("arrive", "depart")), each["kwh"])
            for each in own.pop("sessions")
        ]
        ahead = (Session(max(start, 0), end, kwh) for start, end, kwh in sessions if end > 0)
        return cls(sessions=tuple(ahead), **own)

    @property
    def gives(self) -> bool:
        return self.bidirectional

    @property
    def may_go_unserved(self) -> bool:
        return not self.firm

    def layout(self) -> dict[str, Any]:
        """Sessions are in seconds since the run began. Unannounced ones are left out."""
        sessions = [
            {"arrive_seconds": 3600 * arrive, "depart_seconds": 3600 * depart, "kwh": kwh}
            for arrive, depart, kwh in (self.sessions if self.known == "in_advance" else ())
        ]
        return super().layout() | {"bidirectional": self.bidirectional, "sessions": sessions}

    def state(self, soc: float, hours: float, time: TimeSection) -> dict[str, Any]:
        for arrive, depart, kwh in self.sessions:
            if arrive < hours + _INSTANT_HOURS < depart:
                span = kwh + self.discharge_kwh
                needed = kwh if arrive > hours - _INSTANT_HOURS else (1 - soc) * span
                leaves = time.start.replace(tzinfo=None) + timedelta(seconds=round(3600 * depart))
                share = 1 - needed / span if span else 1.0
                return {"kwh": kwh, "soc": share, "needed_kwh": needed, "depart": leaves}
        return {}
