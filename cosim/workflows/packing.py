"""A scenario with every file that it needs, in a form that runs on any machine."""

import ast
import hashlib
import os
import re
from collections.abc import Iterable, Mapping
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from itertools import takewhile
from pathlib import Path

from cosim.bundled import bundled
from cosim.errors import InputError
from cosim.scenario.load import dump_scenario, load_scenario
from cosim.scenario.schema import Scenario

INPUTS = "inputs"


@dataclass(frozen=True, eq=False)
class Content:
    data: bytes

    @cached_property
    def digest(self) -> str:
        return hashlib.sha256(self.data).hexdigest()


@dataclass(frozen=True, eq=False)
class Pack:
    scenario: str  # TOML, whose paths are the names in `contents`
    contents: Mapping[str, Content]
    origins: Mapping[str, Path]

    @property
    def files(self) -> dict[str, bytes]:
        return {name: content.data for name, content in self.contents.items()}

    @cached_property
    def digest(self) -> str:
        """The same for the same inputs, wherever their folder is."""
        listing = sorted((name, content.digest) for name, content in self.contents.items())
        return hashlib.sha256(repr((self.scenario, listing)).encode()).hexdigest()


class Packer:
    """Packs many scenarios, and reads each model and file only once."""

    def __init__(self) -> None:
        self._models: dict[tuple[Path, tuple[str, ...]], list[Path] | InputError] = {}
        self._contents: dict[tuple[Path, tuple[Path, ...]], Content] = {}

    def pack(self, scenario: Scenario) -> Pack:
        feeder = scenario.feeder
        model = self._model_files(feeder.path, feeder.commands)
        folders = tuple(dict.fromkeys(path.parent for path in model))
        changes: dict[str, object] = {}
        if feeder.model in bundled("models") and len(model) == 1:
            model = []  # every installation has it
        else:
            commands = [
                _relative(c.encode(), folders, feeder.path).decode() for c in feeder.commands
            ]
            changes = {"feeder.model": feeder.path, "feeder.commands": commands}
        code = scenario.controller.class_file
        others = [*scenario.files()[1:], *(_imported_neighbours(code) if code else ())]
        contents = {path: self._content(path, ()) for path in others}
        contents |= {path: self._content(path, folders) for path in model}

        names = _names(contents)
        text = dump_scenario(load_scenario(scenario, changes))
        for path, name in names.items():
            text = re.sub(f'(?<="){re.escape(path.as_posix())}(?=[":])', lambda _: name, text)  # noqa: B023
        origins = {name: path for path, name in names.items()}
        return Pack(text, {name: contents[path] for name, path in origins.items()}, origins)

    def _model_files(self, master: Path, commands: tuple[str, ...]) -> list[Path]:
        if (master, commands) not in self._models:
            try:
                found = [master, *_files_read_by(master, commands)]
                normal = (Path(os.path.normpath(path.absolute())) for path in found)
                self._models[master, commands] = list(dict.fromkeys(normal))
            except InputError as error:
                self._models[master, commands] = error
        known = self._models[master, commands]
        if isinstance(known, InputError):
            raise known
        return known

    def _content(self, path: Path, folders: tuple[Path, ...]) -> Content:
        if (path, folders) not in self._contents:
            try:
                self._contents[path, folders] = Content(_relative(path.read_bytes(), folders, path))
            except OSError as error:
                raise InputError(f"{path}: cannot read the file: {error.strerror}.") from None
        return self._contents[path, folders]


def pack(scenario: Scenario) -> Pack:
    return Packer().pack(scenario)


def unpack(scenario: str, files: Mapping[str, bytes], folder: Path, name: str) -> Path:
    """Write a pack's scenario and files into the folder, and return the scenario's file."""
    write_files({**files, f"{name}.toml": scenario.encode()}, folder)
    return folder / f"{name}.toml"


def write_files(files: Mapping[str, bytes], folder: Path) -> None:
    for name, data in files.items():
        path = folder / name
        if not path.resolve().is_relative_to(folder.resolve()):
            raise OSError(f"{name} lies outside {folder}")
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_bytes(data)


def _files_read_by(master: Path, commands: tuple[str, ...]) -> Iterable[Path]:
    if master.suffix.lower() == ".glm":
        from cosim.network.gridlabd.stage import stage

        return stage(master).origins.values()
    if not commands and master in bundled("models").values():
        return ()
    from cosim.network.opendss.circuit import Circuit

    return Circuit(master, commands).files


def _relative(script: bytes, folders: Iterable[Path], owner: Path) -> bytes:
    """The script, with each absolute path into these folders made relative to its own."""
    for folder in sorted(folders, key=lambda each: -len(each.parts)):
        with suppress(ValueError):  # on another Windows drive
            relative = Path(os.path.relpath(folder, owner.parent)).as_posix().encode() + b"/"
            parts = map(re.escape, os.fsencode(folder.as_posix().rstrip("/") + "/").split(b"/"))
            if len(folder.parts) > 1:
                pattern = rb"(?<![\w./\\-])" + rb"[/\\]".join(parts)
                script = re.sub(pattern, lambda _: relative, script)  # noqa: B023
    return script


def _names(paths: Iterable[Path]) -> dict[Path, str]:
    """Names that keep the files' places relative to one another."""
    parts = {path: (re.sub(r"\W", "", path.drive), *path.parts[1:]) for path in paths}
    levels = zip(*(each[:-1] for each in parts.values()), strict=False)
    shared = len(list(takewhile(lambda names: len(set(names)) == 1, levels)))
    return {path: Path(INPUTS, *each[shared:]).as_posix() for path, each in parts.items()}


def _imported_neighbours(script: Path) -> list[Path]:
    """The modules and packages beside a script that it imports, directly or through them."""
    found = [script]
    for path in found:
        try:
            nodes = list(ast.walk(ast.parse(path.read_bytes())))
        except (OSError, SyntaxError, ValueError):
            continue  # the run reports it
        names = [
            alias.name for node in nodes if isinstance(node, ast.Import) for alias in node.names
        ]
        names += [node.module or "" for node in nodes if isinstance(node, ast.ImportFrom)]
        for top in filter(None, (name.partition(".")[0] for name in names)):
            beside = [*script.parent.glob(f"{top}.py"), *(script.parent / top).rglob("*.py")]
            found += [each for each in beside if each not in found]
    return found[1:]
