"""The scenarios of a sweep: every combination of the varied values."""

import itertools
import math
import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from datetime import date, datetime, timedelta
from pathlib import Path
from typing import Any

from cosim.errors import InputError
from cosim.scenario.device_schema import SESSION_TABLES
from cosim.scenario.document import parse_value
from cosim.scenario.load import load_scenario
from cosim.scenario.schema import Scenario

MAX_RUNS = 2000
_SEEDS_APART = 1_000_000
Vary = Mapping[str, Any] | Sequence[str]

_PIECE = re.compile(r"\"[^\"]*\"|(?<![\w])'[^']*'|.", re.DOTALL)
_NUMBERS = re.compile(r"(-?\d{1,18})\.\.(-?\d{1,18})")
_DAYS = re.compile(r"(\d{4}-\d\d-\d\d)\.\.(\d{4}-\d\d-\d\d)")


@dataclass(frozen=True, eq=False)
class Variant:
    values: Mapping[str, Any]
    scenario: Scenario | None  # None where these values make no valid scenario
    error: str = ""

    @property
    def label(self) -> str:
        return " ".join(f"{key}={shown(value)}" for key, value in self.values.items())


def shown(value: Any) -> str:
    """A value as it is typed on the command line."""
    if isinstance(value, Mapping):
        return "{" + ",".join(f"{key}={shown(item)}" for key, item in value.items()) + "}"
    if isinstance(value, list | tuple):
        return f"[{','.join(map(shown, value))}]"
    if isinstance(value, date):
        return value.isoformat()
    return str(value).lower() if isinstance(value, bool) else str(getattr(value, "text", value))


def read_axes(vary: Vary) -> dict[str, list[Any]]:
    """Each key with its values, from "KEY=A,B" texts or from a mapping."""
    if isinstance(vary, Mapping):
        pairs = list(vary.items())
    else:
        texts = [vary] if isinstance(vary, str) else vary
        pairs = [text.partition("=")[::2] for text in texts]
    axes: dict[str, list[Any]] = {}
    for key, given in pairs:
        if key.strip() in axes:
            raise InputError(f"--vary {key}: is given twice. List all its values at once: A,B,C.")
        axes[key.strip()] = _values(key, given)
    if not axes:
        raise InputError("Give a key to vary, as in --vary controller.method=none,reduced.")
    if (count := math.prod(map(len, axes.values()))) > MAX_RUNS:
        raise InputError(f"--vary: that is {count:,} runs; the limit is {MAX_RUNS:,}. Split it up.")
    return axes


def _values(key: str, given: Any) -> list[Any]:
    items: Iterable[Any]
    if isinstance(given, str):
        texts = _split(given)
        if not key.strip() or not all(texts):
            raise InputError(
                f"--vary {key}={given}: write KEY=A,B with no empty value, as in"
                " controller.method=none,reduced or seed=1..10."
            )
        items = itertools.chain.from_iterable(_expand(key, text) for text in texts)
    else:
        items = given if isinstance(given, Iterable) and not isinstance(given, Mapping) else [given]
    # NumPy's scalars become Python's, which is what a scenario takes.
    first = [getattr(x, "item", lambda x=x: x)() for x in itertools.islice(items, MAX_RUNS + 1)]
    if not first or len(first) > MAX_RUNS:
        raise InputError(f"--vary {key}: give from 1 to {MAX_RUNS:,} values.")
    return list({shown(value): value for value in first}.values())


def _split(text: str) -> list[str]:
    """At the commas that are outside brackets and quotes."""
    items, depth = [""], 0
    for piece in _PIECE.findall(text):
        depth += (piece in ("[", "{")) - (piece in ("]", "}"))
        if piece == "," and depth <= 0:
            items.append("")
        else:
            items[-1] += piece
    return [item.strip() for item in items]


def _expand(key: str, text: str) -> Iterable[Any]:
    """One value, or the whole numbers or days of FIRST..LAST."""
    if numbers := _NUMBERS.fullmatch(text):
        span = range(int(numbers[1]), int(numbers[2]) + 1)
    elif days := _DAYS.fullmatch(text):
        span = range(_day(days[1]).toordinal(), _day(days[2]).toordinal() + 1)
    else:
        return [parse_value(text)]
    if not span:
        raise InputError(f"--vary {key}={text}: a range goes upward. Swap its ends.")
    return span if numbers else map(date.fromordinal, span)


def _day(value: Any) -> date:
    try:
        return date.fromisoformat(shown(value)[:10])
    except ValueError:
        raise InputError(f"--vary day: {shown(value)!r} is not a day. Write 2026-06-21.") from None


def make_variants(base: Scenario, axes: Mapping[str, Sequence[Any]]) -> list[Variant]:
    variants, seeded = [], False
    for combination in itertools.product(*axes.values()):
        values = dict(zip(axes, combination, strict=True))
        try:
            keys = {key: value for key, value in values.items() if key not in ("seed", "day")}
            scenario = load_scenario(base, keys)
            if "day" in values:
                scenario = load_scenario(scenario, _moved_to(scenario, _day(values["day"])))
            if "seed" in values:
                seeds = dict.fromkeys(_seed_keys(scenario), values["seed"])
                seeds |= _fleet_seeds(scenario, values["seed"])
                seeded |= bool(seeds)
                scenario = load_scenario(scenario, seeds)
            _check_can_run_beside_others(scenario)
            variants.append(Variant(values, scenario))
        except InputError as error:
            variants.append(Variant(values, None, str(error)))
    if "seed" in axes and not seeded and any(variant.scenario for variant in variants):
        raise InputError(
            f"--vary seed: nothing in {Path(base.source).name} is random. Give it a synthetic"
            ' profile, forecast.method = "noise", a [[fleet]] by rule, a [link] or'
            " plant.impedance_error."
        )
    return variants


def _moved_to(scenario: Scenario, day: date) -> dict[str, Any]:
    """The same clock times on another day."""
    shift: timedelta = day - scenario.time.start.date()
    times = {f"event.{index}.at": event.at for index, event in enumerate(scenario.event)}
    for index, fault in enumerate(scenario.sensors.fault if scenario.sensors else ()):
        times |= {f"sensors.fault.{index}.{end}": getattr(fault, end) for end in ("at", "until")}
    dated = {key: at + shift for key, at in times.items() if isinstance(at, datetime)}
    tables = {
        name: [
            each.model_dump(exclude_unset=True, exclude_none=True)
            for each in getattr(scenario, name)
        ]
        for name in (*SESSION_TABLES, "fleet")
    }
    plugs = [each for name in SESSION_TABLES for each in tables[name]]
    plugs += [fleet[name] for fleet in tables["fleet"] for name in SESSION_TABLES if name in fleet]
    for plug in plugs:
        if isinstance(plug.get("sessions"), list | tuple):  # a file's sessions keep their days
            plug["sessions"] = [
                each | {end: each[end] + shift for end in ("arrive", "depart")}
                for each in plug["sessions"]
            ]
    return {"time.start": scenario.time.start + shift, **tables, **dated}


def _seed_keys(scenario: Scenario) -> list[str]:
    keys = []
    for section in ("profiles", "forecast"):
        for key, profile in getattr(scenario, section).each():
            kind, _, name = key.partition(".")
            if profile.synthetic:
                keys.append(f'{section}.{kind}."{name}".seed' if name else f"{section}.{kind}.seed")
    keys += ["forecast.seed"] * (scenario.forecast.method == "noise")
    keys += ["plant.seed"] * bool(scenario.plant.impedance_error or scenario.plant.load_error)
    return keys + ["link.seed"] * scenario.link.impaired


def _fleet_seeds(scenario: Scenario, seed: Any) -> dict[str, Any]:
    """Rules that chose the same loads still do, and those that chose apart still do."""
    own = {index: fleet.seed for index, fleet in enumerate(scenario.fleet) if not fleet.file}
    places = sorted(set(own.values()))
    return {
        f"fleet.{index}.seed": seed + _SEEDS_APART * places.index(each)
        if isinstance(seed, int)
        else seed
        for index, each in own.items()
    }


def _check_can_run_beside_others(scenario: Scenario) -> None:
    for key, is_used in (
        ("sunspec: runs side by side must not share inverters or ports", scenario.sunspec.enabled),
        ("federation: a sweep cannot wait for outside federates", scenario.federation.has_guests),
        ("federation.port: runs side by side cannot share a port", scenario.federation.port),
    ):
        if is_used:
            raise InputError(f"{scenario.source}: {key}. Remove it for a sweep.")
