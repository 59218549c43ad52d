"""The units that a profile's values may be in, and how headers spell them."""

import re
import unicodedata
from dataclasses import dataclass

from cosim.errors import InputError, did_you_mean

_QUANTITIES = {
    "load": ("share", "power"),
    "loads": ("share", "power"),
    "solar": ("share", "irradiance", "power"),
    "pvs": ("share", "irradiance", "power"),
    "price": ("price",),
    "export_price": ("price",),
    "head_p_kw": ("power",),
    "fleet_p_kw": ("power",),
    "head_q_kvar": ("reactive power",),
}
_FULL_SUN = 1000  # W/m2, at which a PV gives its rated power
_CENTS = r"¢|(?<![a-z])(c|ct|cts|\w*cents?|p|pence|[öøo]re|rp)(?![a-z])"


@dataclass(frozen=True)
class Unit:
    name: str
    quantity: str
    size: float  # in kW, kvar, per MWh, or as a share
    is_energy: bool = False  # over each row's interval

    def suits(self, kind: str) -> bool:
        return self.quantity in _QUANTITIES[kind]


UNITS = {
    unit.name: unit
    for unit in (
        Unit("pu", "share", 1),
        Unit("%", "share", 0.01),
        *(
            Unit(f"{prefix}{base}{hour}", quantity, size, bool(hour))
            for base, quantity in (("W", "power"), ("var", "reactive power"))
            for hour in ("", "h")
            for prefix, size in (("", 0.001), ("k", 1), ("M", 1000))
        ),
        *(
            Unit(f"{prefix}W{hour}/m2", "irradiance", size / _FULL_SUN, bool(hour))
            for hour in ("", "h")
            for prefix, size in (("", 1), ("k", 1000))
        ),
        Unit("per MWh", "price", 1),
        Unit("per kWh", "price", 1000),
        Unit("cents per kWh", "price", 10),
    )
}
_BY_LOWER_NAME = {name.lower(): unit for name, unit in UNITS.items()}


def needed_unit(kind: str) -> str:
    """The unit in which a key of [profiles] is used."""
    return next(name for name, unit in UNITS.items() if unit.suits(kind) and unit.size == 1)


def factor(unit: Unit, kind: str, nominal_kw: float) -> float:
    """From this unit to the needed one. Energy is still to be divided by its interval's hours."""
    if unit.quantity != "power" or needed_unit(kind) != "pu":
        return unit.size
    if not nominal_kw > 0:
        raise InputError(
            f"there is no nominal power to divide values in {unit.name} by. Give the load or PV "
            'a kW rating, or set unit = "pu".'
        )
    return unit.size / nominal_kw


def unit_named(text: str) -> Unit:
    """The unit that a scenario states."""
    plain = re.sub(r"\s*(per|/)\s*interval$", "", text.strip(), flags=re.IGNORECASE)
    is_price = re.search(r"(/|per )\s*[km]wh$", plain, re.IGNORECASE)
    found = unit_in_header(f"({plain})", "price" if is_price else "load")
    if found and (is_price or len(plain.replace(" ", "")) <= len(found.name) + 3):
        return found
    hint = did_you_mean(text, UNITS) or f" The units are {', '.join(UNITS)}."
    raise ValueError(f"{text!r} is not a unit.{hint}")


def _abbreviated(unit: re.Match[str]) -> str:
    return f" {unit[1][0]}w{'h' * bool(unit[2])} "


def unit_in_header(header: str, kind: str) -> Unit | None:
    """The unit in a name such as "LBMP ($/MWHr)", "USAGE_KWH" or "GHI [W/m^2]"."""
    text = unicodedata.normalize("NFKC", header).lower().replace("\u2212", "-")
    text = re.sub(r"(kilo|mega)watt[- ]?(hour)?s?", _abbreviated, text)
    text = re.sub(r"(?<![a-z])([km])[ _]wh", r"\1wh", text)
    if re.search(r"(?<![a-z])p\.?u\.?(?![a-z])|k?wh?\s*/\s*kwp?(?![a-z])|multiplier", text):
        return UNITS["pu"]
    if sun := re.search(r"(?<![a-z])(k?wh?)[ _/·]*(per)?[ _]*m\^?-?2", text):
        return _BY_LOWER_NAME[f"{sun[1]}/m2"]
    sign = r"price|rate|tariff|eur|usd|gbp|per|/|[$€£]|" + _CENTS if "price" in kind else r"/|per"
    if price := re.search(rf"(?:{sign})[^/]*?(?P<energy>[km]wh)r?(?![a-z])", text):
        in_cents = re.search(_CENTS, text[: price.start("energy")])
        if "price" in kind or re.search(r"(/|per)[ _]*[km]wh", text):
            per_kwh = "cents per kWh" if in_cents else "per kWh"
            return UNITS["per MWh" if price["energy"] == "mwh" else per_kwh]
    if re.search(r"%|percent", text):
        return UNITS["%"]
    powers = re.findall(
        r"([km]wh|(?<![a-z])[km](?:w|varh?)|(?<![^\[(_ ])(?:wh|varh)"
        r"|(?<=[\[(_])(?:w|var)(?=[\])]|$)|^w$)(?![a-z])(/h(?![a-z]))?",
        text,
    )
    if not powers:
        return None
    name, per_hour = powers[-1]
    return _BY_LOWER_NAME[name.removesuffix("h") if per_hour else name]
