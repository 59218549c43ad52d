"""The study file of `cosim compare-relaxations`, format 1. Attribute names are its keys."""

from collections import Counter
from collections.abc import Mapping, Sequence
from datetime import timedelta
from pathlib import Path
from typing import Annotated, Any, Literal, Self

import tomli_w
from pydantic import BeforeValidator, Field, PrivateAttr, ValidationInfo, model_validator

from cosim.bundled import bundled
from cosim.errors import InputError, did_you_mean
from cosim.scenario.device_schema import Share
from cosim.scenario.document import Overrides, apply_overrides, read_toml, validate
from cosim.scenario.feeder_schema import FeederSection
from cosim.scenario.section import InputFile, Interval, Name, Section
from cosim.scenario.sizes import MAX_DEVICES

FORMAT = 1
MAX_BUSES = 20_000
MAX_PERIODS = 1_000_000
MAX_BUS_PERIODS = 200_000  # in one problem, where storage couples the periods
MAX_DETAIL_ROWS = 20_000_000


def _model(value: Any, info: ValidationInfo) -> str:
    return FeederSection._bundled_or_file(value, info)


def _lower_case(value: Any) -> Any:
    return value.strip().lower() if isinstance(value, str) else value


Formulation = Annotated[
    Literal["nonconvex", "socp", "gan", "huang", "nick", "hull"], BeforeValidator(_lower_case)
]
Positive = Annotated[float, Field(gt=0, le=1e6)]
Amount = Annotated[float, Field(ge=0, le=1e6)]


class GridSection(Section):
    lines: InputFile | None = Field(None, description="a table of lines")
    buses: InputFile | None = Field(None, description="a table of buses")
    model: Annotated[str, BeforeValidator(_model)] | None = Field(None, description="or a model")
    commands: tuple[str, ...] = Field((), description="OpenDSS commands run after compiling")
    root: Name | None = Field(None, description="by default, the bus that no line goes to")
    base_mva: Positive = Field(1.0, description="three-phase")
    base_kv: Positive | None = Field(None, description="line to line, for ohms and amperes")
    power_factor: Share = Field(0.9, description="of loads that are given in MVA")
    v_root: float | None = Field(None, ge=0.1, le=2, description="per unit")
    v_min: float = Field(0.9, ge=0.1, le=2, description="per unit")
    v_max: float = Field(1.1, gt=0.1, le=10, description="per unit")
    shunts: bool = True
    current_limits: bool = Field(True, description="for a model, false by default")
    power_limits: bool = Field(False, description="limit each line's apparent power too")
    substation_pu: Positive | None = Field(None, description="the substation's rating")
    variable_capacitors: bool = False
    curtailable: bool = True
    pv_share: Amount = Field(0.0, description="more PV, as a multiple of the peak load")

    @model_validator(mode="after")
    def _one_source(self) -> Self:
        if self.model and (self.lines or self.buses):
            raise ValueError("give either model, or lines and buses, and not both")
        if not self.model and not (self.lines and self.buses):
            raise ValueError("give both lines and buses (two tables), or a model")
        for key in ("root", "base_kv") if self.model else ("commands",):
            if getattr(self, key):
                with_what = "a model" if self.model else "tables"
                raise ValueError(f"{key} has no meaning with {with_what}. Leave it out")
        if self.v_min >= self.v_max:
            raise ValueError(f"v_min ({self.v_min:g}) must be below v_max ({self.v_max:g})")
        self._default("current_limits", not self.model)
        return self


class PeriodsSection(Section):
    file: InputFile | None = Field(None, description="a table: period, load, solar, price")
    load: tuple[Amount, ...] = Field((), description="a number or a list, in place of a column")
    solar: tuple[Amount, ...] = Field((), description="a number or a list, in place of a column")
    price: tuple[float, ...] = Field((), description="per MWh: a number or a list")
    periods: tuple[int, ...] = Field((), description="those to solve; by default, all")
    every: int = Field(1, ge=1, description="solve one period in so many")
    step: Interval = Field(timedelta(hours=1), description="the length of a period")
    decimal: Literal[".", ","] | None = Field(None, description="the decimal mark of all tables")
    encoding: Name | None = Field(None, description='of all tables, such as "cp1251"')

    @model_validator(mode="after")
    def _usable(self) -> Self:
        if twice := [period for period, count in Counter(self.periods).items() if count > 1]:
            raise ValueError(f"periods names {twice[0]} twice. Give each once")
        try:
            "".encode(self.encoding or "utf-8")
        except LookupError:
            raise ValueError(f'encoding {self.encoding!r} is unknown. Try "cp1251"') from None
        return self


class ProblemSection(Section):
    formulations: tuple[Formulation, ...] = ("nonconvex", "socp", "gan", "huang", "nick", "hull")
    objective: Literal["import", "cost", "losses", "voltage_deviation", "reactive_target"] = (
        "import"
    )
    current_penalty: Amount = Field(0.0, description="the weight of the squared currents")
    reactive_import_pu: float | None = Field(None, description="fixed, or the objective's target")
    v_set: Positive = Field(1.0, description="per unit, for the objective voltage_deviation")
    cycle: int = Field(24, ge=1, description="the periods that storage couples")
    terminal: Literal["hold", "free"] = "hold"
    residual_tolerance: Positive = Field(1e-2, description="below it, a line's cone is exact")
    storage_tolerance: Positive = Field(1e-3, description="below it, a battery's cone is exact")
    conditions_for: Literal["periods", "nameplate"] = "periods"
    details: bool = Field(False, description="also keep each bus's power and voltage")

    @model_validator(mode="after")
    def _some_formulation(self) -> Self:
        if not self.formulations:
            raise ValueError('formulations is empty. Name at least one, such as ["socp"]')
        self.__dict__["formulations"] = tuple(dict.fromkeys(self.formulations))
        return self


class PVSection(Section):
    bus: Name
    power_pu: Positive = Field(description="in full sun")
    inverter_pu: Positive | None = Field(None, description="defaults to power_pu")


class StorageSection(Section):
    name: Name | None = Field(None, description="defaults to the bus")
    bus: Name
    power_pu: Positive = Field(description="the converter's rating")
    energy_puh: Positive = Field(description="per unit times hours")
    soc: Share = Field(0.5, description="at the start of each cycle")
    soc_min: Share = 0.0
    soc_max: Share = 1.0
    r_battery_pu: Amount = 0.0
    r_converter_pu: Amount = 0.0
    reactive: bool = Field(True, description="false: no reactive power")
    price: float = Field(0.0, description="paid per MWh drawn, and earned per MWh given")

    @model_validator(mode="after")
    def _soc_in_range(self) -> Self:
        if not self.soc_min <= self.soc <= self.soc_max:
            raise ValueError(f"soc ({self.soc:g}) must lie from soc_min to soc_max")
        self._default("name", self.bus)
        return self


class Study(Section):
    format: Literal[1] = Field(1, description="upgrade feeder-cosim to read a later one")
    feeder: GridSection
    profiles: PeriodsSection = Field(default_factory=lambda: PeriodsSection.model_validate({}))
    study: ProblemSection = Field(default_factory=lambda: ProblemSection.model_validate({}))
    pv: tuple[PVSection, ...] = Field((), max_length=MAX_DEVICES)
    storage: tuple[StorageSection, ...] = Field((), max_length=MAX_DEVICES)

    _source: str = PrivateAttr("study")

    @model_validator(mode="after")
    def _names_differ(self) -> Self:
        for name, count in Counter(unit.name for unit in self.storage).items():
            if count > 1:
                raise ValueError(f"storage: {count} units are named {name!r}. Give each a name")
        return self

    @property
    def source(self) -> str:
        """The file that this came from, for messages."""
        return self._source


def bundled_studies() -> dict[str, Path]:
    folder = next(iter(bundled("scenarios").values())).parent / "studies"
    return {path.stem: path for path in sorted(folder.glob("*.toml"))}


def load_study(source: str | Path | Mapping[str, Any], overrides: Overrides = None) -> Study:
    """A checked study from a file, a bundled name, or a mapping laid out like the file."""
    if isinstance(source, Mapping):
        document, name, folder = source, "study", Path.cwd()
    else:
        path = _find(source)
        document, name, folder = read_toml(path), str(path), path.resolve().parent
    if {"controller", "battery", "plant", "time"} & document.keys():
        raise InputError(
            f"{name}: this is a scenario, for `cosim run`. A study has the tables [feeder],"
            f" [profiles] and [study]; the bundled ones are {', '.join(bundled_studies())}."
        )
    study = validate(Study, apply_overrides(document, overrides, _as_list), name, folder)
    study._source = name
    return study


def dump_study(study: Study) -> str:
    """TOML that loads again from anywhere, with every default written out."""

    def filled(table: dict[str, Any]) -> dict[str, Any]:
        return {k: filled(v) if isinstance(v, dict) else v for k, v in table.items() if v != ()}

    return tomli_w.dumps(filled(study.model_dump(exclude_none=True)))


def _as_list(keys: Sequence[str], value: Any, _: str) -> Any:
    if list(keys) in (["pv"], ["storage"]) and not isinstance(value, list | tuple):
        return [value] if value else []
    return value


def _find(source: str | Path) -> Path:
    path, names = Path(source).expanduser(), bundled_studies()
    if path.suffix.lower() in (".dss", ".glm", ".csv"):
        key = "lines" if path.suffix.lower() == ".csv" else "model"
        raise InputError(f"{source} is not a study. Name it as `{key}` under [feeder] in one.")
    try:
        for choice in (path, names.get(str(source).lower()), Path(f"{path}.toml")):
            if choice and choice.is_file():
                return choice
    except OSError as error:
        raise InputError(f"{source}: cannot read the file: {error.strerror}.") from None
    raise InputError(
        f"{source}: there is no such study file or bundled name.{did_you_mean(str(source), names)}"
        f" The bundled studies are {', '.join(names)}."
    )
