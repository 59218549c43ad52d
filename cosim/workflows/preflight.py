"""What a user should know before a run: how well the model matches, and what is not modelled."""

from collections.abc import Iterable
from dataclasses import dataclass

from cosim.case import Case
from cosim.devices import EV
from cosim.plants.as_written import compare_day
from cosim.plants.compare import compare_with_engine
from cosim.results.words import count_devices
from cosim.workflows.broken_limits import broken_limits
from cosim.workflows.short_horizon import short_horizon

_SHOWN_WARNINGS = 12


@dataclass(frozen=True)
class Findings:
    headline: str
    model_error_pu: float | None
    warnings: tuple[str, ...]

    def lines(self) -> list[str]:
        lines = [self.headline, *(f"warning: {each}" for each in self.warnings[:_SHOWN_WARNINGS])]
        if (more := len(self.warnings) - _SHOWN_WARNINGS) > 0:
            lines.append(f"warning: {more} more are in summary.json, and `cosim check` lists them.")
        return lines


def preflight(case: Case, further_warnings: Iterable[str] = ()) -> Findings:
    comparison, fleet = compare_with_engine(case), case.fleet
    headline = (
        f"Feeder {case.feeder.name}: {len(case.feeder.nodes):,} nodes,"
        f" {count_devices(device.kind for device in fleet.devices)}."
        f" The controller's model is within {comparison.max_voltage_error_pu:.1e} p.u. of"
        f" {comparison.engine}."
    )
    day = compare_day(case, always=False)
    warnings = [
        *comparison.warnings,
        *broken_limits(case, comparison.nominal),
        *short_horizon(case),
        *(day.warnings if day else ()),
        *case.warnings,
        *further_warnings,
    ]
    if case.scenario.limits.unbalance and not case.limits.positive_sequence.shape[0]:
        warnings.append("limits.unbalance has no effect: no limited bus has three phases.")
    hours = case.scenario.steps * case.scenario.step_hours
    evs = [device for device in fleet.devices if isinstance(device, EV)]
    if evs and not any(session.arrive < hours for ev in evs for session in ev.sessions):
        warnings.append("No EV is plugged in during the run. Check time.start and the sessions.")
    if not (fleet.devices or (case.units and case.units.dispatched)):
        warnings.append(
            "There is nothing to control. Add a [[battery]], [[pv]], [[ev]] or [[fleet]]."
        )
    return Findings(headline, comparison.max_voltage_error_pu, tuple(dict.fromkeys(warnings)))
