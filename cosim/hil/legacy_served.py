"""A served device's measurements and ratings, restated in models 101 to 124."""

import math
from collections.abc import Mapping

from cosim.devices import PV, Battery, Inverter
from cosim.hil import legacy_models as legacy
from cosim.hil.block import Block, power_of_ten
from cosim.hil.legacy_controls import LegacyControls

# The name in model 701 of each point that means the same in both.
_SAME = {
    **{name: name for name in ("A", "W", "Hz", "VA")},
    **{"VAr": "Var", "WH": "TotWhInj", "AphA": "AL1", "AphB": "AL2", "AphC": "AL3"},
    **{"PhVphA": "VL1", "PhVphB": "VL2", "PhVphC": "VL3"},
    **{"PPVphAB": "VL1L2", "PPVphBC": "VL2L3", "PPVphCA": "VL3L1"},
}
_PV, _PV_AND_STORAGE = 4, 82  # DERTyp
_OFF, _STARTING, _RUNNING = 1, 3, 4  # St
_OPERATING = 0b111  # PVConn and StorConn: connected, available and operating
_EMPTY, _DISCHARGING, _CHARGING, _FULL, _HOLDING = 2, 3, 4, 5, 6  # ChaSt


class LegacyMap:
    """`scales` are those of model 701, and `series` holds 100 or 110, or both."""

    def __init__(
        self, device: Inverter, series: set[int], scales: Mapping[str, float], volts: float
    ) -> None:
        self._device, self._scales, self._watts = device, scales, 0.0
        self.controls = LegacyControls(device)
        phases = min(len(device.terminals), 3)
        families = {100: legacy.INTEGER_MEASUREMENTS, 110: legacy.FLOAT_MEASUREMENTS}
        self._meters = [Block(each[phases - 1]) for n, each in families.items() if n in series]
        if 100 in series:
            same = {name: scales[name] for name in ("A_SF", "V_SF", "W_SF", "VA_SF")}
            self._meters[0].update(same | {"VAr_SF": scales["Var_SF"], "PF_SF": -2, "Hz_SF": -2})
            self._meters[0]["WH_SF"] = max(scales["W_SF"], 0)
        self._status = Block(legacy.STATUS)
        self.blocks = [*self._meters, self._nameplate(volts), self._settings(volts), self._status]
        self.blocks.append(self.controls.settings)
        if not isinstance(device, PV):
            self.blocks.append(self.controls.storage)
            self.controls.storage.update({"WChaMax_SF": scales["W_SF"], "WChaMax": self._rated})
            self.controls.storage.update({"WChaDisChaGra_SF": 0, "WChaGra": 100, "WDisChaGra": 100})

    def show(self, points: Mapping[str, float], *, started: bool = True) -> None:
        """Take the points of model 701."""
        self._watts, on = points["W"], bool(points["St"])
        values = {name: points[other] for name, other in _SAME.items() if other in points}
        # These models give the power factor in percent, negative where W and var agree in sign.
        values["PF"] = 100 * abs(points["PF"]) * (-1 if points["W"] * points["Var"] > 0 else 1)
        values |= {"St": _STARTING if not started else _RUNNING if on else _OFF}
        for meter in self._meters:
            meter.update(values | {"Evt1": 0, "Evt2": 0})
        is_pv, state = isinstance(self._device, PV), _OPERATING * on
        self._status.update({"PVConn": state * is_pv, "StorConn": state * (not is_pv)})
        self._status.update({"ECPConn": on, "ActWh": points["TotWhInj"]})
        self._status["VArAval_SF"] = self._scales["Var_SF"]
        room = (1000 * self._device.kva) ** 2 - points["W"] ** 2
        self._status["VArAval"] = math.sqrt(max(room, 0)) * on

    def show_charge(self, soc: float) -> None:
        assert isinstance(self._device, Battery)
        if self._watts:
            state = _DISCHARGING if self._watts > 0 else _CHARGING
        elif soc <= self._device.soc_min + 1e-9:
            state = _EMPTY
        else:
            state = _FULL if soc >= self._device.soc_max - 1e-9 else _HOLDING
        self.controls.storage.update({"ChaState_SF": -2, "ChaState": 100 * soc, "ChaSt": state})

    def refresh(self) -> None:
        self._status["StActCtl"] = self.controls.active

    @property
    def _rated(self) -> float:
        return 1000 * min(self._device.kw, self._device.kva)

    def _quadrants(self, stem: str) -> dict[str, float]:
        vars_ = 1000 * self._device.kva
        return {f"{stem}Q{n}": vars_ if n <= 2 else -vars_ for n in (1, 2, 3, 4)}

    def _nameplate(self, volts: float) -> Block:
        block, device, power = Block(legacy.NAMEPLATE), self._device, self._scales["W_SF"]
        block.update(dict.fromkeys(("WRtg_SF", "VARtg_SF", "VArRtg_SF"), power))
        block.update({"WRtg": self._rated, "VARtg": 1000 * device.kva, **self._quadrants("VArRtg")})
        block.update({"ARtg_SF": self._scales["A_SF"], "ARtg": 1000 * device.kva / volts})
        factor = device.min_power_factor
        block.update({"PFRtg_SF": -3, "PFRtgQ1": -factor, "PFRtgQ2": factor})
        block.update({"PFRtgQ3": -factor, "PFRtgQ4": factor})
        block["DERTyp"] = _PV if isinstance(device, PV) else _PV_AND_STORAGE
        if isinstance(device, Battery):
            energy = 1000 * device.kwh
            block.update({"WHRtg_SF": power_of_ten(energy, 65000), "WHRtg": energy})
            block.update({"MaxChaRte_SF": power, "MaxDisChaRte_SF": power})
            block.update({"MaxChaRte": self._rated, "MaxDisChaRte": self._rated})
        return block

    def _settings(self, volts: float) -> Block:
        block = Block(legacy.SETTINGS)
        block.update(dict.fromkeys(("WMax_SF", "VAMax_SF", "VArMax_SF"), self._scales["W_SF"]))
        block.update(dict.fromkeys(("VRef_SF", "VRefOfs_SF"), self._scales["V_SF"]))
        block.update({"WMax": self._rated, "VAMax": 1000 * self._device.kva})
        block.update({"VRef": volts, "VRefOfs": 0, **self._quadrants("VArMax")})
        return block
