"""The [federation] table: which broker, who else takes part, and the keys that they use."""

import re
from datetime import timedelta
from typing import Annotated, Any, Literal, Self

from pydantic import (
    AfterValidator,
    Field,
    SerializerFunctionWrapHandler,
    field_validator,
    model_serializer,
    model_validator,
)

from cosim.scenario.profile_schema import SERIES
from cosim.scenario.section import Duration, Name, Section

STANDARD_PORT = 23404  # where HELICS programs look for a zmq broker

_NODE_PLACES = ("bus", "node", "phase", "number")
_PLACES = {
    "voltages": _NODE_PLACES,
    "head_power": (),
    "losses": (),
    "soc": ("device",),
    **dict.fromkeys(("power", "p", "q"), ("device", *_NODE_PLACES)),
}

PositiveDuration = Annotated[Duration, Field(gt=timedelta(0))]


def split_address(text: str, default_port: int = STANDARD_PORT) -> tuple[str, int]:
    """The host and port of "HOST", "HOST:PORT" or "tcp://HOST:PORT"."""
    found = re.fullmatch(r"(?:tcp://)?([\w.-]+)(?::(\d{1,5}))?", text.strip())
    if not found or not 1024 <= (port := int(found[2] or default_port)) <= 65000:
        raise ValueError(
            f"{text!r} is not an address. Give an IPv4 address or a host name, and a"
            f" port from 1024 to 65000, as in 192.168.1.10:{STANDARD_PORT}"
        )
    return found[1], port


def _address(text: str) -> str:
    split_address(text)
    return text.strip()


class Key(Section):
    """HELICS keys of someone else's choosing, and how their numbers are meant."""

    key: tuple[Name, ...] = Field(min_length=1, description="one key, or a list")
    unit: Name | None = Field(None, description="in place of the publication's own")
    scale: float = Field(1.0, description="multiplies every value; -1 turns the sign")
    form: Literal["rectangular", "polar"] | None = Field(None, description="of a vector of pairs")

    @model_validator(mode="before")
    @classmethod
    def _short_form(cls, value: Any) -> Any:
        return value if isinstance(value, dict | Key) else {"key": value}

    @model_serializer(mode="wrap")
    def _as_short_as_it_can_be(self, handler: SerializerFunctionWrapHandler) -> Any:
        key = self.key[0] if len(self.key) == 1 else list(self.key)
        is_plain = self.unit is None and self.form is None and self.scale == 1
        return key if is_plain else handler(self) | {"key": key}


class PlantKeys(Section):
    """An outside plant's plain keys. Each may hold places such as {bus}, which are filled in."""

    voltages: Key | None = Field(None, description="read: to ground, per node or per bus")
    head_power: Key | None = Field(None, description="read: into the feeder; a list is summed")
    losses: Key | None = Field(None, description="read; a list is summed")
    soc: Key | None = Field(None, description="read: per battery; by default it is computed")
    power: Key | None = Field(None, description="published: complex set-points, in VA")
    p: Key | None = Field(None, description="published: real set-points, in kW")
    q: Key | None = Field(None, description="published: reactive set-points, in kvar")
    names: dict[str, Name] = Field({}, description="the plant's names of buses, nodes and devices")

    @model_validator(mode="after")
    def _complete(self) -> Self:
        problems = []
        for field, allowed in _PLACES.items():
            given: Key | None = getattr(self, field)
            for key in given.key if given else ():
                if odd := set(re.findall(r"\{([^{}]*)\}", key)) - set(allowed):
                    known = ", ".join(f"{{{place}}}" for place in allowed) or "no places"
                    problems.append(f"{field}: {key!r} has {{{min(odd)}}}, and may have {known}")
        for field in ("power", "p", "q"):
            if (given := getattr(self, field)) and (len(given.key) > 1 or given.form):
                problems.append(f"{field}: is published, so give one key and no form")
        if not (self.power or self.p or self.q):
            problems.append('needs keys for the set-points, as in power = "{device}/{phase}"')
        if not (self.voltages or self.head_power or self.losses):
            problems.append("needs something to read: voltages, head_power or losses")
        if problems:
            raise ValueError("\n".join(problems))
        return self


class Federation(Section):
    """Time-outs are in wall time."""

    controller: Literal["own", "outside"] = "own"
    plant: Literal["own", "outside"] = "own"
    in_process: bool | None = Field(None, description="no broker; by default only in sweeps")
    observers: int = Field(0, ge=0, le=50, description="further federates to wait for")
    broker: Annotated[str, AfterValidator(_address)] | None = Field(
        None, description="HOST:PORT of a broker to join; by default one is started"
    )
    prefix: str | None = Field(None, description="goes before our keys and federate names")
    interface: str = Field("127.0.0.1", pattern=r"^[\w.-]+$", description="where to listen")
    port: int | None = Field(None, ge=1024, le=65000, description="the broker's; default any free")
    key: str | None = Field(None, pattern=r"^\w[\w.-]*$", description="the HELICS broker key")
    join_timeout: PositiveDuration = Field(timedelta(minutes=2), description="for all to join")
    timeout: PositiveDuration = Field(timedelta(minutes=10), description="for one step")
    transport: Literal["values", "endpoints"] = Field(
        "values", description="of states and set-points; filters act on endpoints"
    )
    source_voltage: Key | None = Field(None, description="a publication, or one for each phase")
    price: Key | None = Field(None, description="a publication, in place of the profile")
    export_price: Key | None = Field(None, description="a publication, in place of the profile")
    head_p_kw: Key | None = Field(None, description="a publication, in place of the profile")
    head_q_kvar: Key | None = Field(None, description="a publication, in place of the profile")
    fleet_p_kw: Key | None = Field(None, description="a publication, in place of the profile")
    keys: PlantKeys | None = Field(None, description="the plain keys of an outside plant")

    @field_validator("prefix", mode="before")
    @classmethod
    def _plain_name(cls, value: Any) -> Any:
        text = str(getattr(value, "text", value)).strip().rstrip("/")
        if value is None or not text:
            return None
        if isinstance(value, bool) or not re.fullmatch(r"\w[\w./-]{0,99}", text, re.ASCII):
            raise ValueError(f'must be letters, digits and _ . - /, as in "north", not {value!r}')
        return text

    @model_validator(mode="after")
    def _keys_agree(self) -> Self:
        if self.keys:
            self._default("plant", "outside")
        problems = [
            f"{name}: give one key, not a list"
            for name, given in self.series.items()
            if len(given.key) > 1
        ]
        if self.controller == self.plant == "outside":
            problems.append('controller and plant are both "outside". Make one of them "own"')
        if self.broker and self.port:
            problems.append("port is for a broker of our own. Put it in broker, as HOST:PORT")
        if self.keys and self.plant == "own":
            problems.append('keys are those of an outside plant. Set plant = "outside"')
        if self.keys and self.transport == "endpoints":
            problems.append('plain keys are values, so they cannot have transport = "endpoints"')
        if problems:
            raise ValueError("\n".join(problems))
        return self

    @property
    def series(self) -> dict[str, Key]:
        """The prices and targets that are subscribed to."""
        return {name: given for name in SERIES if (given := getattr(self, name, None))}

    @property
    def subscriptions(self) -> dict[str, Key]:
        """Everything that is read from a grid or a market, by its key in this table."""
        source = {"source_voltage": self.source_voltage} if self.source_voltage else {}
        return source | self.series

    @property
    def size(self) -> int:
        """The number of federates on a broker of our own. Someone must publish what we read."""
        alone = self.controller == self.plant == "own"
        return 2 + max(self.observers, int(alone and bool(self.subscriptions)))

    @property
    def has_guests(self) -> bool:
        """Whether any federate, or the broker, is started by someone else."""
        return self.size > 2 or bool(self.broker) or "outside" in (self.controller, self.plant)
