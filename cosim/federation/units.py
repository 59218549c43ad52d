"""Other people's publications in our units.

HELICS converts units for the type `double` alone, and turns a complex number into its magnitude
for whoever asks for a double. So values are taken as they were published, and converted here.
"""

import re
from dataclasses import dataclass
from typing import Literal

import numpy as np

from cosim.arrays import Complexes, Floats
from cosim.errors import RunError
from cosim.scenario.federation import Key

Quantity = Literal["power", "real power", "reactive power", "voltage", "price", "share"]
Value = str | Floats | Complexes  # as it was published

_PREFIXES = {"": 1e-3, "k": 1, "K": 1, "kilo": 1, "M": 1e3, "mega": 1e3, "G": 1e6, "giga": 1e6}
_WATTS, _VOLT_AMPERES, _VARS = "w|watts?", r"v[ *·]?a|volt[ -]?amperes?", "vars?"
_BASES = {
    "power": f"{_WATTS}|{_VOLT_AMPERES}",
    "real power": f"{_WATTS}|{_VOLT_AMPERES}",
    "reactive power": f"{_VARS}|{_VOLT_AMPERES}|{_WATTS}",
    "voltage": "v|volts?",
}
_PER_UNIT = r"p\.?u\.?v?|per[ _-]?unit"
_EXAMPLES = {
    "power": "VA, kVA or MVA",
    "real power": "W, kW, MW or VA",
    "reactive power": "var, kvar, Mvar or VA",
    "voltage": "V, kV or pu",
    "price": "$/MWh or EUR/kWh",
    "share": "pu or %",
}
_NUMERIC_TYPES = r"double|float|int\d*|integer|complex|(double_?|complex_?)?vector"
_OTHER_TYPES = r"bool(ean)?|named_?point|time"
_NUMBER = r"(?:\d+\.?\d*|\.\d+)(?:e[+-]?\d+)?"
# "-90000", "-9e4+3e4j VA", and GridLAB-D's polar "+7200-120d V".
_TEXT = re.compile(
    rf"([+-]?{_NUMBER})(?:\s*([+-])\s*({_NUMBER})([ijdr]))?\s*([^\d\s+-.,].*)?", re.I
)
_NOT_A_NUMBER = 1e48  # HELICS marks an unset or unreadable value with -1e49


@dataclass(frozen=True)
class Publication:
    key: str
    type: str
    unit: str
    owner: str  # the federate's name


def factor(unit: str, quantity: Quantity) -> float | None:
    """What turns this unit into kW, kvar, kV, a price per MWh or a share; None if nothing does."""
    unit = unit.strip()
    if quantity == "share":
        return 0.01 if unit.lower() in ("%", "percent") else 1 if _is_per_unit(unit) else None
    if quantity == "price":
        found = re.fullmatch(r"([^/\d]*?)\s*(?:/|\bper\b)\s*\(?(\w*?)[ *]?h\)?", unit, re.I)
        if not found or not (per_kwh := factor(found[2], "real power")):
            return None
        if re.fullmatch(r"c|¢|ct|cents?|p|pence", found[1], re.I):
            return 10 / per_kwh
        return (
            1e3 / per_kwh
            if re.fullmatch(r"\W?|[A-Z]{3}|(?i:dollars?|euros?|usd|eur)", found[1])
            else None
        )
    found = re.fullmatch(rf"(.*?)(?i:{_BASES[quantity]})", unit)
    return found and _PREFIXES.get(found[1] if len(found[1]) < 2 else found[1].lower())


def check_text(publication: Publication) -> None:
    """Refuse a publication that cannot hold JSON."""
    if re.fullmatch(f"{_NUMERIC_TYPES}|{_OTHER_TYPES}", publication.type, re.I):
        raise RunError(
            f"{publication.key} is published with the type {publication.type}, and must hold JSON."
            ' Publish it with the type "string"'
        )


class Converter:
    """Checks one publication on joining, and then converts each of its values.

    `given` is what the scenario says of it, under the key `field`. `default_unit` is for a
    publication with no unit whose own key says which is meant.
    """

    def __init__(
        self,
        publication: Publication,
        quantity: Quantity,
        given: Key | None = None,
        field: str = "",
        default_unit: str = "",
    ) -> None:
        self.key, self._quantity, self._given, self._field = publication.key, quantity, given, field
        self._unit = publication.unit.strip() or default_unit
        if re.fullmatch(_OTHER_TYPES, publication.type, re.I):
            raise RunError(
                f"{self.key} is published with the type {publication.type}, and must be a"
                f' {quantity}. Publish it with the type "double" or "complex"'
            )
        # Text may bring its unit with each value.
        if self._unit or re.fullmatch(_NUMERIC_TYPES, publication.type, re.I):
            self._factor(self._unit_of(""))

    def numbers(self, value: Value, *counts: int, base_kv: float = 1.0) -> Floats | Complexes:
        """The value in our unit, as one of `counts` numbers. A voltage is per unit of `base_kv`."""
        numbers, unit = self._parse(value) if isinstance(value, str) else (value, "")
        unit, given = self._unit_of(unit), self._given
        if np.iscomplexobj(numbers):
            # HELICS's Python package sends a complex vector with as much stray memory after it.
            if len(numbers) == 2 * max(counts, default=0) > 2:
                numbers = numbers[: max(counts)]
            counts = counts or (1,)
        elif given and given.form:
            numbers = self._paired(numbers.real, given.form)
        if counts and len(numbers) not in counts:
            raise self._miscounted(len(numbers), max(counts))
        if not len(numbers) or not (abs(numbers) < _NOT_A_NUMBER).all():
            raise self.bad("it is NaN, or not a finite number")
        numbers = numbers * self._factor(unit) * (given.scale if given else 1)
        if self._quantity == "voltage":
            return numbers if _is_per_unit(unit) else numbers / base_kv
        if self._quantity in ("price", "share") and numbers.imag.any():
            raise self.bad(f"a {self._quantity} cannot be complex")
        if self._quantity == "reactive power" and np.iscomplexobj(numbers):
            # In VA it is the imaginary part, but vars may simply have been given a complex type.
            is_complex_power = numbers.imag.any() or re.search(f"({_VOLT_AMPERES})$", unit, re.I)
            return numbers.imag if is_complex_power else numbers.real
        return numbers

    def number(self, value: Value) -> float | complex:
        return self.numbers(value, 1).item()

    def bad(self, problem: str) -> RunError:
        return RunError(f"bad message on {self.key}: {problem}")

    def _miscounted(self, count: int, wanted: int) -> RunError:
        hint = f'. If they are pairs, give {self._field} form = "rectangular" or "polar"'
        is_pairs = self._field and count == 2 * wanted
        return self.bad(f"it has {count} values, and needs {wanted}{hint if is_pairs else ''}")

    def _unit_of(self, written: str) -> str:
        return (self._given and self._given.unit) or written or self._unit

    def _factor(self, unit: str) -> float:
        if self._quantity == "voltage" and _is_per_unit(unit):
            return 1.0
        if (found := factor(unit, self._quantity)) is None:
            problem = (
                f"has the unit {unit!r}, which is no {self._quantity}" if unit else "has no unit"
            )
            mend = f', or write {self._field} = {{ key = "...", unit = "..." }}' * bool(self._field)
            raise RunError(
                f"{self.key} {problem}. Publish it in a unit such as"
                f" {_EXAMPLES[self._quantity]}{mend}"
            )
        return found

    def _paired(self, numbers: Floats, form: str) -> Complexes:
        if len(numbers) % 2:
            raise self.bad(f"it has {len(numbers)} values, and form {form!r} needs pairs")
        first, second = numbers[::2], numbers[1::2]
        pairs = first * np.exp(1j * np.radians(second)) if form == "polar" else first + 1j * second
        return np.asarray(pairs, complex)

    def _parse(self, text: str) -> tuple[Floats | Complexes, str]:
        text = text.strip()
        try:
            if text.startswith("[") and text.endswith("]"):
                return np.array([float(each) for each in text[1:-1].split(",")]), ""
            if found := _TEXT.fullmatch(re.sub(r"^\((.*)\)$", r"\1", text)):
                first, sign, second, notation, unit = found.groups("")
                if not notation:
                    return np.array([float(first)]), unit
                size, other = float(first), float(sign + second)
                angle = {"d": np.radians(other), "r": other}.get(notation.lower())
                value = complex(size, other) if angle is None else size * np.exp(1j * angle)
                return np.array([value]), unit
        except ValueError:
            pass
        raise self.bad(f"{text[:40]!r} is not a number")


def _is_per_unit(unit: str) -> bool:
    return bool(re.fullmatch(_PER_UNIT, unit.strip(), re.I))
