"""The IEEE 1547 functions of a scenario's devices, from their keys to the feeder's terms."""

import math
from collections.abc import Mapping
from functools import lru_cache
from typing import Any

from cosim.network.curves import Functions, Points
from cosim.scenario.function_schema import FUNCTION_KEYS

_DARK = 1e-5  # of the rating: above the margin that a solver leaves round a set-point of zero


def functions_of(keys: Mapping[str, Any], kw_per_kva: float) -> Functions | None:
    """From a table with `FUNCTION_KEYS`; None where it switches on none of them."""
    given = [keys.get(key) for key in FUNCTION_KEYS]
    return _functions(*given, kw_per_kva, keys.get("night_vars", True)) if any(given) else None


@lru_cache(maxsize=256)
def _functions(
    power_factor: float | None,
    volt_var: Points | None,
    watt_var: Points | None,
    volt_watt: Points | None,
    kw_per_kva: float,
    night_vars: bool,
) -> Functions:
    rated = min(kw_per_kva, 1.0)  # panels may be larger than their inverter
    by_power = tuple((p * rated, q) for p, q in watt_var or ())
    if power_factor:
        ratio = math.tan(math.acos(power_factor))
        by_power = ((-1.0, -ratio), (1.0, ratio))
    return Functions(
        volt_var=volt_var or (),
        volt_watt=tuple((voltage, p * rated) for voltage, p in volt_watt or ()),
        watt_var=by_power,
        least_for_vars=-1.0 if night_vars else _DARK,
    )


def with_functions(keys: Mapping[str, Any]) -> dict[str, Any]:
    """A device's fields, from the keys of its table."""
    fields = {key: value for key, value in keys.items() if key not in (*FUNCTION_KEYS, "trip")}
    if functions := functions_of(keys, keys["kw"] / keys["kva"]):
        # All that can be set is one real power. The curves decide the rest.
        fields |= {"functions": functions, "balanced": True, "min_power_factor": 1.0}
    if (trip := keys.get("trip")) and trip["enabled"]:
        fields["trip"] = trip
    return fields
