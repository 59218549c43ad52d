"""A file's values in the unit that its profile needs."""

import math
from dataclasses import dataclass

import numpy as np

from cosim.arrays import Floats
from cosim.errors import InputError
from cosim.scenario.clock import HOUR
from cosim.scenario.profile_schema import Profile
from cosim.scenario.recorded.recording import Recording
from cosim.scenario.recorded.series import Series
from cosim.scenario.tables import column_key
from cosim.scenario.units import UNITS, Unit, factor, needed_unit, unit_in_header

_SHAPES = ("load", "loads", "solar", "pvs")
_UNIT_COLUMNS = ("unit", "units", "uom", "unit_of_measure", "einheit")


@dataclass(frozen=True, eq=False)
class Conversion:
    factors: Floats | float = 1.0  # before `scale`
    unit: Unit | None = None  # that the file or the profile states
    applied: bool = False
    warning: str = ""


def conversion(
    recording: Recording,
    series: Series,
    profile: Profile,
    kind: str,
    nominal_kw: float,
    is_own: bool,
) -> Conversion:
    """`is_own` says that the column is that of one load or PV, whose rating is `nominal_kw`."""
    where = f"{recording.table.path}, column {series.column!r}"
    stated = _stated_unit(recording, series, kind)
    if kind in ("solar", "pvs") and recording.convention.rated_kw:
        nominal_kw, is_own = recording.convention.rated_kw, True

    def factors(unit: Unit) -> Floats | float:
        per_hour = HOUR / series.lengths if unit.is_energy else 1.0
        return factor(unit, kind, nominal_kw) * per_hour

    if profile.unit:
        unit, warning = UNITS[profile.unit], ""
        if stated and stated != unit and unit.quantity != "share":
            warning = f"{where}: the file says {stated.name}, but unit says {unit.name}."
        _check_not_cumulative(series, unit, where)
        return Conversion(factors(unit), unit, True, warning)
    if not stated or profile.normalise or stated.name == needed_unit(kind):
        return Conversion(unit=stated, applied=not profile.normalise)

    has_scale = "scale" in profile.model_fields_set
    if not stated.suits(kind):
        warning = (
            f"{where}: the file says {stated.name}, but {kind} takes the values as they "
            f'are. If the column is the right one, set unit = "{needed_unit(kind)}".'
        )
        return Conversion(unit=stated, warning=warning)
    # Power on a column that many follow may be their total, each one's, or only a shape.
    is_unclear = stated.quantity == "power" and kind in _SHAPES and not is_own
    if is_unclear or (stated.name == "%" and series.peak <= 2):
        warning = (
            f"{where}: values in {stated.name} are used as multiples of nominal power. Set "
            f'unit = "{stated.name}" to convert them, normalise = true to use only their shape, '
            'or unit = "pu" to keep them.'
        )
        return Conversion(unit=stated, warning="" if has_scale and profile.scale != 1 else warning)
    if not has_scale:
        _check_not_cumulative(series, stated, where)
        return Conversion(factors(stated), stated, True)
    usual = float(np.median(factors(stated)))
    warning = (
        f"{where}: the file says {stated.name}, which takes a factor of {usual:.6g}, but only "
        f'scale = {profile.scale:g} is applied. Set unit = "{stated.name}" to convert before '
        f'scaling, or unit = "{needed_unit(kind)}" if scale does it all.'
    )
    agrees = math.isclose(abs(profile.scale), usual, rel_tol=0.01)
    return Conversion(unit=stated, warning="" if agrees else warning)


def _stated_unit(recording: Recording, series: Series, kind: str) -> Unit | None:
    """From the header, the format, a row of units, or a column of them."""
    table, name = recording.table, series.column
    texts = [recording.convention.units.get(name, ""), name, table.units.get(name, "")]
    for column in table.columns[:30]:
        if column_key(column) in _UNIT_COLUMNS:
            texts.append(str(table.column(column)[series.rows[0]]))
    unit = next(filter(None, (unit_in_header(text, kind) for text in texts)), None)
    if unit and unit.name == "%" and any("%" in cell for cell in table.sample(name)):
        return None  # "45%" is already read as 0.45
    return unit


def _check_not_cumulative(series: Series, unit: Unit, where: str) -> None:
    values = series.stepwise.values
    rises = np.diff(values)
    only_rise = len(values) > 12 and (rises >= 0).all() and np.mean(rises > 0) > 0.3
    if unit.is_energy and only_rise and values[0] > 1000 * rises.mean():
        raise InputError(
            f"{where}: the values only rise, as a meter's register does. Give the energy of "
            "each interval, which is the difference between two rows."
        )
