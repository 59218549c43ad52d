"""A TOML input: reading it, applying `--set`, and checking it against its schema."""

import re
import tomllib
from collections.abc import Callable, Mapping, Sequence
from fnmatch import fnmatchcase
from pathlib import Path
from typing import Any, TypeVar, get_args, get_origin

from pydantic import BaseModel, ValidationError

from cosim.errors import InputError, did_you_mean
from cosim.scenario.section import CommandLineText, WrittenFloat
from cosim.scenario.sizes import MAX_TOML_BYTES
from cosim.scenario.text import decode, doubtful_word, is_unicode, read_bytes

Model = TypeVar("Model", bound=BaseModel)
Overrides = Sequence[str] | Mapping[str, Any] | None
# Given the keys that lead to a value, the value, and the key about to be set: the value as a table.
Expand = Callable[[Sequence[str], Any, str], Any]

_MOST_ERRORS = 30
_KEY_PART = re.compile(r'"([^"]*)"|\'([^\']*)\'|([^.\[\]]+)')
_MENDS = (
    (r"[“”‘’„]", 'Replace the curly quotes with plain ones (").'),  # noqa: RUF001
    (r'"[^"]*\\', "Write paths with forward slashes, or in single quotes."),
    (r"=\s*[-+]?\d+,\d+\s*(#|$)", "Write numbers with a decimal point, and no commas."),
    (r"=\s*(True|False|TRUE|FALSE)\b", "Write true and false in lower case."),
    (r"=\s*[-+]?\.\d", "Write a digit before the decimal point."),
    (r"=\s*\d+[-/.]\d+[-/.]\d+", "Write dates as 2026-06-21T12:00:00."),
    (r"=\s*[\w./ ]*[A-Za-z]", 'Put text and lengths of time in quotes, as in "30min".'),
    (r"^\s*(//|;)", "Start comments with #."),
    (r"^\s*\w+\s*:", "Write key = value."),
)


def read_toml(path: Path) -> dict[str, Any]:
    data = read_bytes(path, MAX_TOML_BYTES)
    try:
        document = _parse(decode(data, path).replace("\xa0", " "), path)
    except InputError as error:
        if is_unicode(data):
            raise
        raise InputError(f"{error}\nThe file is in a legacy code page. Save it as UTF-8.") from None
    # Comments may be in any code page, as nothing reads them.
    if not is_unicode(data) and (word := doubtful_word(repr(document))):
        raise InputError(
            f"{path}: the file is not in UTF-8, and its code page cannot be told: {word[:40]!r} "
            "may be garbled. Save it as UTF-8."
        )
    return document


def _parse(text: str, path: Path) -> dict[str, Any]:
    try:
        return tomllib.loads(text, parse_float=WrittenFloat)
    except (ValueError, RecursionError) as error:
        message = f"{path}: this is not valid TOML: {error}."
        if place := re.search(r"at line (\d+)", str(error)):
            line = text.split("\n")[int(place[1]) - 1][:1000]
            mend = next((mend for sign, mend in _MENDS if re.search(sign, line)), "")
            if re.search("overwrite|twice", str(error)):
                mend = "Give each key and [table] once; devices take [[double brackets]]."
            message += f"\n  {line.strip()[:200]}\n{mend}"
        raise InputError(message.rstrip()) from None


def parse_value(text: str) -> Any:
    """A `--set` value: TOML where it is valid, else plain text or a list of it."""
    text = text.strip()
    try:
        return tomllib.loads(f"value = {text}", parse_float=WrittenFloat)["value"]
    except (ValueError, RecursionError):
        pass
    # A shell strips the quotes from ["30x1min","6x15min"] and {file="day.csv"}.
    items = [item for item in text[1:-1].split(",") if item.strip()]
    if text.startswith("[") and text.endswith("]"):
        return [parse_value(item) for item in items]
    if text.startswith("{") and text.endswith("}") and all("=" in item for item in items):
        pairs = (item.split("=", 1) for item in items)
        return {key.strip(): parse_value(value) for key, value in pairs}
    return text


def apply_overrides(
    document: Mapping[str, Any], overrides: Overrides, expand: Expand | None = None
) -> dict[str, Any]:
    """A copy with each KEY=VALUE set. List items go by index from 0, by name, or by pattern."""
    if isinstance(overrides, Mapping):
        pairs = list(overrides.items())
    else:
        pairs = []
        for item in [overrides] if isinstance(overrides, str) else overrides or ():
            key, equals, value = item.partition("=")
            if not equals or not value.strip():
                raise InputError(f"--set {item}: write KEY=VALUE, as in time.duration=5min.")
            pairs.append((key, parse_value(value)))
    result = dict(document)
    for key, value in pairs:
        keys = ["".join(part).strip() for part in _KEY_PART.findall(key)]
        if not 0 < len(keys) < 20:
            raise InputError(f"--set {key}={value}: give a key, as in time.duration=5min.")
        result = _with(result, keys, 0, _from_command_line(value), expand)
    return result


def _from_command_line(value: Any) -> Any:
    if isinstance(value, Mapping):
        return {key: _from_command_line(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_from_command_line(item) for item in value]
    return CommandLineText(value) if isinstance(value, str | Path) else value


def _with(node: Any, keys: list[str], depth: int, value: Any, expand: Expand | None) -> Any:
    if depth == len(keys):
        return value
    key, parent = keys[depth], ".".join(keys[:depth])
    if expand:
        node = expand(keys[:depth], node, key)
    if isinstance(node, list | tuple):
        items = [*node, None] if key == str(len(node)) else list(node)
        names = [str(item.get("name", "")) if isinstance(item, dict) else "" for item in items]
        chosen = [i for i, name in enumerate(names) if name.lower() == key.lower()]
        chosen = chosen or [i for i in range(len(items)) if key == str(i)]
        chosen = chosen or [i for i, n in enumerate(names) if fnmatchcase(n.lower(), key.lower())]
        if not chosen:
            raise InputError(
                f"--set {'.'.join(keys)}: {parent} has no item {key!r} among its {len(node)}."
                f"{did_you_mean(key, names)} Give a name, an index from 0, or * for all, "
                f"as in {parent}.0.{keys[-1]}."
            )
        for index in chosen:
            items[index] = _with(items[index], keys, depth + 1, value, expand)
        return items
    if node is not None and not isinstance(node, dict):
        raise InputError(f"--set {'.'.join(keys)}: {parent} is not a table. Set {parent} itself.")
    table = dict(node or {})
    table[key] = _with(table.get(key), keys, depth + 1, value, expand)
    if table[key] is None:
        del table[key]
    return table


def validate(
    model: type[Model],
    document: Mapping[str, Any],
    source: str | Path,
    folder: Path,
    files_must_exist: bool = True,
) -> Model:
    """The checked document, or one `InputError` that lists everything wrong with it."""
    context = {"folder": folder, "files_must_exist": files_must_exist}
    try:
        return model.model_validate(document, context=context)
    except ValidationError as error:
        problems = [line for each in error.errors() for line in _explain(model, document, each)]
        raise input_error(source, problems) from None


def input_error(source: str | Path, problems: Sequence[str]) -> InputError:
    lines = [line if line.endswith((".", "?")) else f"{line}." for line in problems]
    if len(lines) == 1:
        return InputError(f"{source}: {lines[0]}")
    if len(lines) > _MOST_ERRORS:
        lines[_MOST_ERRORS:] = [f"and {len(lines) - _MOST_ERRORS} more."]
    return InputError("\n  ".join([f"{source} has {len(problems)} problems:", *lines]))


def table_of(annotation: Any) -> type[BaseModel] | None:
    """The schema inside an annotation such as `tuple[Battery, ...] | None`."""
    if get_origin(annotation) is None:
        is_table = isinstance(annotation, type) and issubclass(annotation, BaseModel)
        return annotation if is_table else None
    return next(filter(None, map(table_of, get_args(annotation))), None)


def keys_of(model: type[BaseModel]) -> dict[str, Any]:
    """Each TOML key of a table, with its pydantic field."""
    return {field.alias or name: field for name, field in model.model_fields.items()}


def _explain(model: type[BaseModel], document: Any, error: Mapping[str, Any]) -> list[str]:
    place, kind, given = error["loc"], error["type"], error["input"]
    table = model
    for part in place[:-1]:
        if field := keys_of(table).get(part):
            table = table_of(field.annotation) or table
    field = keys_of(table).get(place[-1]) if place else None
    about = f" ({field.description})" if field and field.description else ""
    where = _place(document, place)

    if kind == "extra_forbidden":
        return [f"{where}: unknown key.{_nearest_key(str(place[-1]), table, model)}"]
    if kind == "missing":
        inner = table_of(field.annotation) if field else None
        needs = [key for key, f in keys_of(inner).items() if f.is_required()] if inner else []
        if needs:
            return [f"{where}.{key}: is required. Add it under [{where}]" for key in needs]
        return [f"{where}: is required{about}"]
    if kind == "value_error":
        lines = str(error["ctx"]["error"]).split("\n")
        return [f"{where}: {line}" if where else line for line in lines]
    if kind == "too_long":
        sizes = error["ctx"]
        return [f"{where}: has more than {sizes['max_length']:,} items, which is the limit"]
    shown = repr(given) if len(repr(given)) < 60 else f"{repr(given)[:57]}..."
    if kind == "literal_error":
        choices = error["ctx"]["expected"]
        hint = did_you_mean(str(given), re.findall(r"'([^']*)'", choices))
        return [f"{where}: must be {choices}, not {shown}.{hint}"]
    wanted = {
        "model_type": "must be a table of keys",
        "dict_type": "must be a table of keys",
        "tuple_type": "must be a list",
        "float_parsing": "must be a number",
        "bool_parsing": "must be true or false",
    }.get(kind, error["msg"].replace("Input should", "must"))
    return [f"{where}: {wanted}, not {shown}{about}"]


def _place(document: Any, place: Sequence[str | int]) -> str:
    """A key as `--set` takes it, with a device's name where it has one."""
    text, node = "", document
    for part in place:
        try:
            node = node[part]
        except (LookupError, TypeError):
            node = None
        name = node.get("name") if isinstance(node, dict) and isinstance(part, int) else None
        text += f".{name}" if name and isinstance(name, str) else f".{part}"
    return text[1:]


def _nearest_key(key: str, table: type[BaseModel], root: type[BaseModel]) -> str:
    homes = [
        f"[{name}]"
        for name, field in keys_of(root).items()
        if (inner := table_of(field.annotation)) and key in keys_of(inner)
    ]
    nearest = did_you_mean(key.lower(), keys_of(table))
    if key in keys_of(root):
        return f"{nearest} If you mean the file's own {key!r}, put it above the first [table]."
    if homes:
        return f"{nearest} There is a key {key!r} under {' and '.join(homes)}."
    return nearest or f" The keys here are {', '.join(keys_of(table))}."
