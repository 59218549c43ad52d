"""Who is in the federation, and what each of them publishes."""

import threading
from contextlib import suppress
from typing import Any, NamedTuple

import helics

from cosim.federation.units import Publication
from federates.process import PeerError

_SILENCE_SECONDS = 5.0  # a core's own thread answers, so a long solve does not count


class Timing(NamedTuple):
    period: float = 0.0  # seconds; 0 where it has none
    offset: float = 0.0
    # It reads nothing, so nothing holds it back: it may be gone with its values still to come.
    runs_ahead: bool = False


class Roster:
    """As it stands once everyone has joined. Its methods are for the thread that calls HELICS."""

    def __init__(self, federate: helics.HelicsFederate, earlier: "Roster | None" = None) -> None:
        self._federate = federate
        self._timings: dict[str, Timing] = earlier._timings if earlier else {}
        # The broker answers these alone. Other queries wait for federates that are busy.
        members = [each["attributes"] for each in self._listed("current_state", "federates")]
        names = {each["id"]: each["name"] for each in members}
        self.names = list(names.values())
        self._ids = {name: number for number, name in names.items()}
        self.core_owners = {each["parent"]: each["name"] for each in members}
        self._cores = {
            each["attributes"]["name"]: self.core_owners.get(each["attributes"]["id"], "")
            for each in self._listed("current_state", "cores")
        }
        self.publications = {
            each["name"]: Publication(
                each["name"], each.get("type", ""), each.get("units", ""), names[each["parent"]]
            )
            for each in self._listed("publication_details", "publications")
        }
        self.endpoint_owners = {
            each["name"]: names.get(each["parent"], "")
            for each in self._listed("endpoint_details", "endpoints")
        }
        self._by_lower_case = {key.lower(): each for key, each in self.publications.items()}

    def find(self, key: str) -> Publication | None:
        """A key's publication. Case counts only where it has to: a feeder's names have none."""
        return self.publications.get(key) or self._by_lower_case.get(key.lower())

    def has_left(self, name: str) -> bool:
        """Our own clock hears of it first: the grant can overtake the broker's record.

        One with no time left publishes nothing more, even before it is granted the end of time.
        """
        clock = self._query(helics.helicsFederateGetName(self._federate), "global_time_debugging")
        has_no_time_left = any(
            each["id"] == self._ids.get(name) and each["next"] >= helics.HELICS_TIME_MAXTIME
            for each in (clock.get("dependencies", ()) if isinstance(clock, dict) else ())
        )
        return has_no_time_left or self._query(name, "state") in ("disconnected", "error")

    def silent_member(self, core: helics.HelicsCore) -> str | None:
        """A federate whose process does not answer. Any thread may ask, through its own core."""

        def ask(name: str) -> None:
            with suppress(helics.HelicsException):
                helics.helicsQueryCoreExecute(helics.helicsCreateQuery(name, "federates"), core)

        def is_silent(name: str) -> bool:
            # HELICS's own time-out on a query also needs an idle moment.
            asking = threading.Thread(target=ask, args=[name], daemon=True)
            asking.start()
            asking.join(_SILENCE_SECONDS)
            return asking.is_alive()

        # Twice, as a question is also lost when its core is just leaving.
        silent = (who for name, who in self._cores.items() if is_silent(name) and is_silent(name))
        return next(silent, None)

    def timing(self, name: str) -> Timing:
        """Each federate is asked once. One that has left can no longer say."""
        if name not in self._timings:
            answers = (self._query(name, question) for question in ("config", "current_state"))
            config, state = (each if isinstance(each, dict) else {} for each in answers)
            period = float(config.get("period", 0))
            self._timings[name] = Timing(
                period if period > 1e-6 else 0.0,
                float(config.get("offset", 0)),
                runs_ahead=state.get("input") == state.get("endpoints") == 0,
            )
        return self._timings[name]

    def _listed(self, question: str, field: str) -> list[Any]:
        answer = self._query("root", question)
        if not isinstance(answer, dict) or "error" in answer:
            raise PeerError("the federation was ended while it formed. See the others' messages")
        return answer.get(field, [])

    def _query(self, target: str, question: str) -> Any:
        query = helics.helicsCreateQuery(target, question)
        return helics.helicsQueryExecute(query, self._federate)
