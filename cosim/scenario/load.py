"""Scenarios from files and bundled names, and back to TOML."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, get_origin

import tomli_w

from cosim.bundled import bundled
from cosim.errors import InputError, did_you_mean
from cosim.scenario.document import Overrides, apply_overrides, keys_of, read_toml, validate
from cosim.scenario.federation import Key
from cosim.scenario.profile_schema import FILE_KEYS, SOURCES, Profile, named_profiles, profile_table
from cosim.scenario.schema import FORMAT, Scenario


def load_scenario(source: str | Path | Scenario, overrides: Overrides = None) -> Scenario:
    """Read and check a scenario.

    Args:
        source: A scenario file, the name of a bundled scenario, or a scenario already loaded.
        overrides: Scenario keys to change: a mapping such as `{"time.duration": "10min"}`, or
            "KEY=VALUE" texts as `--set` takes them. In a mapping, None removes a key.

    Returns:
        The scenario, with an attribute for each of its tables and every path made absolute.

    Raises:
        InputError: The file is missing, or a key or value is wrong.
    """
    if isinstance(source, Scenario):
        if not overrides:
            return source
        document = source.model_dump(by_alias=True, exclude_unset=True, exclude_none=True)
        return _checked(document, overrides, source.source, Path(source.source).resolve().parent)
    path = _find(source)
    return _checked(read_toml(path), overrides, str(path), path.resolve().parent)


def load_saved_scenario(path: Path) -> Scenario:
    """A run folder's scenario, whose model and profiles need not be on this machine."""
    return _checked(read_toml(path), None, str(path), path.resolve().parent, files_must_exist=False)


def scenario_for_model(model: str | Path, overrides: Overrides = None) -> Scenario:
    """The scenario that names this model and leaves everything else at its default."""
    return _checked({"feeder": {"model": str(model)}}, overrides, str(model), Path.cwd())


def dump_scenario(scenario: Scenario) -> str:
    """TOML that loads again from anywhere, with every default written out."""
    document = scenario.model_dump(by_alias=True, exclude_none=True)
    for title in ("profiles", "forecast"):
        for key, profile in getattr(scenario, title).each():
            kind, _, name = key.partition(".")
            table = document[title][kind] if name else document[title]
            table[name or kind] = _short_form(profile)
    return tomli_w.dumps(_without_empty_tables(document))


def _short_form(profile: Profile) -> Any:
    if profile.value is not None and profile.scale == 1 and not profile.unit:
        return profile.value
    idle = set() if profile.synthetic else {"seed"}
    if profile.file and "scale" not in profile.model_fields_set:
        idle.add("scale")  # a scale that is given takes the place of the file's unit
    return profile.model_dump(exclude=idle, exclude_none=True)


def _without_empty_tables(document: dict[str, Any]) -> dict[str, Any]:
    return {
        name: {k: v for k, v in table.items() if v != {}} if isinstance(table, dict) else table
        for name, table in document.items()
        if table != ()
    }


def _find(source: str | Path) -> Path:
    path, names = Path(source).expanduser(), bundled("scenarios")
    if path.suffix.lower() in (".dss", ".glm"):
        raise InputError(
            f"{source} is a feeder model, not a scenario. `cosim init {source}` writes one for it."
        )
    choices = (path, names.get(str(source).lower()), Path(f"{path}.toml"))
    try:
        if found := next((each for each in choices if each and each.is_file()), None):
            return found
        beside = [str(each) for each in (path if path.is_dir() else path.parent).glob("*.toml")]
    except OSError as error:
        raise InputError(f"{source}: cannot read the file: {error.strerror}.") from None
    raise InputError(
        f"{source}: there is no such scenario file or bundled name."
        f"{did_you_mean(str(source), [*names, *beside])} "
        f"The bundled scenarios are {', '.join(names)}."
    )


def _checked(
    document: Mapping[str, Any],
    overrides: Overrides,
    source: str,
    folder: Path,
    files_must_exist: bool = True,
) -> Scenario:
    document = apply_overrides(document, overrides, _long_form)
    if document.get("format", FORMAT) not in (FORMAT, str(FORMAT)):
        raise InputError(
            f"{source}: format: this release reads format {FORMAT}, not {document['format']!r}. "
            f"Write format = {FORMAT}, or upgrade feeder-cosim if a later release wrote the file."
        )
    scenario = validate(Scenario, document, source, folder, files_must_exist)
    scenario._source = source
    return scenario


def _long_form(keys: Sequence[str], value: Any, next_key: str) -> Any:
    """A value in the form that `--set` can reach into, such as `load = 0.5` as a table."""
    match keys:
        case [name] if name in keys_of(Scenario):
            is_list = get_origin(keys_of(Scenario)[name].annotation) is tuple
            if is_list and (value is None or isinstance(value, dict)):
                return [value] if value else []
        case ["federation", _] | ["federation", "keys", _] if isinstance(value, str | list):
            return {"key": value} if next_key in Key.model_fields else value
        case ["controller", "objective"] if isinstance(value, str):
            return {value: 1.0}
        case ["profiles" | "forecast", "loads" | "pvs"]:
            if value is not None and next_key not in (*SOURCES, *FILE_KEYS, "scale", "unit"):
                return named_profiles(value)
            if isinstance(value, str) and next_key not in SOURCES:
                return profile_table(value)
        case ["profiles" | "forecast", _] | ["profiles" | "forecast", "loads" | "pvs", _]:
            if value is None and list(keys) in (["profiles", "load"], ["profiles", "solar"]):
                value = 1.0
            table = profile_table(value)
            if isinstance(table, dict) and next_key in SOURCES and next_key not in table:
                return {key: table[key] for key in ("scale", "seed") if key in table}
            return table
    return value
