"""What an outside inverter may be asked for, from its own map and the scenario's overrides."""

import math
from collections.abc import Mapping
from dataclasses import dataclass

from cosim.hil.block import Block
from cosim.hil.client import InverterError
from cosim.scenario.sunspec import OutsideInverterSection

# Where each rating is stated, as a nameplate figure or as a setting, by model.
_STATED = {
    "real": {702: "WMaxRtg WMax", 120: "WRtg", 121: "WMax"},
    "apparent": {702: "VAMaxRtg VAMax", 120: "VARtg", 121: "VAMax"},
    "charge": {702: "WChaRteMaxRtg WChaRteMax", 120: "MaxChaRte", 124: "WChaMax"},
    "discharge": {702: "WDisChaRteMaxRtg WDisChaRteMax", 120: "MaxDisChaRte"},
    "inject_vars": {702: "VarMaxInjRtg VarMaxInj", 120: "VArRtgQ1", 121: "VArMaxQ1"},
    "absorb_vars": {702: "VarMaxAbsRtg VarMaxAbs", 120: "VArRtgQ4", 121: "VArMaxQ4"},
}


def stated(blocks: Mapping[int, Block], rating: str, kilo: float | None = None) -> float | None:
    """The scenario's figure `kilo`, or else the lowest that the device gives for this rating.

    Devices leave 0 in what was never set, and differ on the sign of absorbed vars.
    """
    if kilo is not None:
        return 1000 * kilo
    values = (
        blocks[model][name]
        for model, names in _STATED[rating].items()
        if model in blocks
        for name in names.split()
    )
    return min((abs(value) for value in values if value), default=None)


@dataclass(frozen=True)
class Ratings:
    """In W, var and VA; all positive."""

    apparent: float
    real: float  # what the device's percentages refer to
    inject: float
    absorb: float
    inject_vars: float
    absorb_vars: float

    @classmethod
    def of(
        cls, blocks: Mapping[int, Block], section: OutsideInverterSection, *, stores: bool
    ) -> "Ratings":
        """`stores` is false where it stands for a PV, which a battery's ratings do not limit."""
        charge = stated(blocks, "charge", section.charge_kw)
        discharge = stated(blocks, "discharge", section.discharge_kw)
        real = stated(blocks, "real", section.rated_kw)
        if not real and discharge:
            real = max(discharge, stated(blocks, "charge") or 0)
        if not real:
            raise InverterError(
                "states no power rating (WMaxRtg in model 702, or WRtg in model 120); "
                "give its rating as rated_kw"
            )
        apparent = stated(blocks, "apparent", section.rated_kva) or real
        most = min(real, apparent)
        return cls(
            apparent=apparent,
            real=real,
            inject=min(discharge, most) if stores and discharge is not None else most,
            absorb=0 if not stores else most if charge is None else min(charge, most),
            inject_vars=stated(blocks, "inject_vars", section.rated_kvar) or apparent,
            absorb_vars=stated(blocks, "absorb_vars", section.rated_kvar) or apparent,
        )

    def clamp(self, watts: float, vars_: float) -> tuple[float, float]:
        """Real power goes first, as in the plant. What is not a number becomes zero."""
        watts, vars_ = (value if math.isfinite(value) else 0.0 for value in (watts, vars_))
        watts = min(max(watts, -self.absorb), self.inject)
        room = math.sqrt(max(self.apparent**2 - watts**2, 0))
        return watts, min(max(vars_, -self.absorb_vars, -room), self.inject_vars, room)
