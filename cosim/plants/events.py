"""A scenario's timed events, applied to a plant."""

from cosim.case import Case
from cosim.errors import InputError, did_you_mean
from cosim.plants.plant import Plant
from cosim.scenario.operation import Event


def check_events(case: Case) -> None:
    """Raise InputError for every target that the case does not have, before any is due."""
    devices = {device.name.lower() for device in case.fleet.devices}
    problems = []
    for number, event in enumerate(case.scenario.event, 1):
        for name in event.target:
            try:
                if event.action == "scale_load":
                    case.load_indices([name])
                elif event.action in ("open", "close"):
                    case.switch_settings(name, event.action == "close")
                elif case.units and case.units.knows(name):
                    continue
                elif event.action == "refuse":
                    raise InputError(
                        f"{name!r} is no tap or capacitor that moves. Name one, and set"
                        ' feeder.controls = "dispatched".'
                    )
                elif name.lower() not in devices:
                    hint = did_you_mean(name.lower(), devices) or " Name a battery, a PV or an EV."
                    raise InputError(f"there is no device {name!r}.{hint}")
            except InputError as error:
                problems.append(f"{case.scenario.source}: event {number}, target: {error}")
    if problems:
        raise InputError("\n".join(problems))


def apply_events(plant: Plant, case: Case, step: int) -> list[str]:
    """Apply the events of this step, before it is measured, and return them in words."""
    due = [event for event in case.scenario.event if event.step(case.scenario.time) == step]
    devices = {device.name.lower() for device in case.fleet.devices} if due else set()
    for event in due:
        if event.factor is not None:
            plant.scale_loads(event.target or None, event.factor)
            continue
        for name in event.target:
            is_device = event.action in ("trip", "restore") and name.lower() in devices
            if not is_device and plant.disturb_units(event.action, name):
                continue
            if event.action in ("open", "close"):
                plant.switch(name, event.action == "close")
            elif is_device:
                plant.set_in_service(name, event.action == "restore")
    return [_words(event) for event in due]


def _words(event: Event) -> str:
    factor = "" if event.factor is None else f" by {event.factor:g}"
    return f"event: {event.action} {', '.join(event.target) or 'all'}{factor}"
