"""Runs a master file for the circuit that it builds, and for nothing else.

The engine gets the script line by line. It never sees a command that shows, exports or steps
through time, nor a path: data files reach it as copies in a scratch folder, which is also where
anything that it still writes would go.
"""

import re
import tempfile
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path

from cosim.errors import InputError, did_you_mean
from cosim.network.opendss import files, syntax
from cosim.network.opendss.faults import Unused, modernised
from cosim.network.opendss.session import DSSException, Session, confined, reason

MAX_ELEMENTS = 500_000

_MOST_WARNINGS = 20
_DUPLICATE_ELEMENT = 266
_PLAIN_EDIT = re.compile(r"(?:(new)|edit|more)\s|~\s", re.IGNORECASE)
_NAMED_ELEMENT = re.compile(r"(?:edit|enable|disable)\s+(\w+\.[\w-]+)(?:\s|$)", re.IGNORECASE)
_MAY_USE_FILES = re.compile(r"file|csv|sng|dbl|debug|userm|shaftm|dynad|mem|act\w*\s*=")
_FILE_PROPERTIES = ("csvfile", "sngfile", "dblfile", "pqcsvfile")
_LIBRARY_PROPERTIES = ("usermodel", "shaftmodel", "dynadll")


@dataclass
class Compiled:
    """What running a master showed, beyond the circuit."""

    files: list[Path] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    names_bases: bool = False  # it lists its voltage bases
    assigns_bases: bool = False  # and has the engine give them to the buses
    mode: str | None = None  # the last of yearly, daily and duty that it sets


def compile_model(
    session: Session, master: Path, commands: Sequence[str], unused: Unused
) -> Compiled:
    """Build the circuit of `master` in the session, then run `commands`."""
    if not master.exists():
        raise InputError(f"{master}: there is no such file.")
    with confined(), tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as scratch:
        session.dss.Basic.DataPath(scratch)
        script = _Script(session, Path(scratch), master.parent, unused)
        script.run_file(master)
        script.keep_circuit()
        if not session.dss.Basic.NumCircuits():
            raise InputError(
                f"{master} defines no circuit. Name the master file: the one with `New Circuit`."
            )
        script.run_commands(master, commands, "feeder.commands")
    return script.compiled


def run_commands(
    session: Session, master: Path, commands: Sequence[str], unused: Unused, key: str
) -> Compiled:
    """Run the commands of the scenario's `key` on the circuit that `master` has built."""
    with confined(), tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as scratch:
        session.dss.Basic.DataPath(scratch)
        script = _Script(session, Path(scratch), master.parent, unused)
        script.run_commands(master, commands, key)
    return script.compiled


class _Located(InputError):
    """An error that already names its file and line."""


class _Script:
    def __init__(self, session: Session, scratch: Path, folder: Path, unused: Unused) -> None:
        self.session, self.scratch, self.folder = session, scratch, folder
        self.compiled, self._unused = Compiled(), unused
        self._clearing: tuple[str, int] | None = None  # the place of a Clear not yet run
        self.in_snapshot = True
        executive = session.dss.Executive
        self._commands = [executive.Command(i + 1).lower() for i in range(executive.NumCommands())]
        self._commands += syntax.WINDOWS_ONLY
        self._options = [executive.Option(i + 1).lower() for i in range(executive.NumOptions())]
        self._variables: dict[str, str] = {}
        self._open_files: list[Path] = []
        self._master_folder = folder
        self._place = ("", 0)
        self._elements = 0
        self._skipped_last = False

    def run_file(self, path: Path) -> None:
        if path.resolve() in self._open_files:
            raise InputError(f"{path.name} redirects to itself. Remove this line.")
        self._open_files.append(path.resolve())
        self.compiled.files.append(path)
        self.folder = path.parent
        self.run_lines(files.read_lines(path), str(path))
        self._open_files.pop()

    def run_commands(self, master: Path, commands: Sequence[str], key: str) -> None:
        self.folder, self.in_snapshot = master.parent, True
        for index, command in enumerate(commands):
            self.run_lines(command.splitlines(), f"{master}: {key}[{index}]")

    def keep_circuit(self) -> None:
        """At the master's end: a Clear with nothing built after it is not run."""
        if self._clearing and self.session.dss.Basic.NumCircuits():
            self._place = self._clearing
            self._warn("the closing `Clear` is not run, as it would leave no circuit.")
        self._clearing = None

    def run_lines(self, lines: Sequence[str], origin: str) -> None:
        for number, line in syntax.statements(lines):
            self._place = (origin, number)
            try:
                self._run(modernised(line, self._warn))
            except InputError as error:
                if isinstance(error, _Located):
                    raise
                raise _Located(f"{origin}, line {number}: {error}") from None
            except DSSException as error:
                if error.args[0] == _DUPLICATE_ELEMENT:
                    self._warn(reason(error))
                    continue
                problem = f"OpenDSS refuses `{line[:120]}`: {reason(error)[:400]}"
                if not self.session.dss.Basic.NumCircuits():
                    problem += " Name the master file: the one with `New Circuit`."
                    raise _Located(f"{origin}, line {number}: {problem}") from None
                refusal = _Located(f"{origin}, line {number}: {problem}")
                if not (self._open_files and (name := self._unused.set_aside(refusal))):
                    raise refusal from None
                self._warn(f"{name} is left out, and the study does not need it. {problem}")
                self._skipped_last = True

    def _warn(self, text: str) -> None:
        if len(self.compiled.warnings) == _MOST_WARNINGS:
            self.compiled.warnings.append("Further notes on the model's script are left out.")
        elif len(self.compiled.warnings) < _MOST_WARNINGS:
            self.compiled.warnings.append(
                f"{Path(self._place[0]).name}, line {self._place[1]}: {text}"
            )

    def _run(self, line: str) -> None:
        if plain := _PLAIN_EDIT.match(line):
            if not (self._skipped_last and line[0] in "~mM"):
                self._elements += bool(plain[1])
                self._build(line)
            return
        self._unused.forget_target()
        found = list(syntax.arguments(line))
        if not found:
            return
        if found[0][1]:  # Class.name.property=value
            self._build(line)
            return
        word = syntax.unquote(found[0][2])
        command = syntax.expand(word, self._commands)
        values = [self._value(each[2]) for each in found[1:]]
        # A file name with spaces often comes without quotes.
        names = [*values[:1], line[found[0].end() : found[-1].end()].strip()] if values else []
        self._skipped_last = False
        if command is None:
            hint = did_you_mean(word.lower(), self._commands)
            raise InputError(f"{word[:40]!r} is not an OpenDSS command.{hint}")
        if command in ("redirect", "compile"):
            folder, path = self.folder, self._find(names, suffix=".dss")
            self.run_file(path)
            self.folder = folder if command == "redirect" else path.parent
        elif command == "cd":
            self._change_folder(names[len(values) > 1] if values else ".")
        elif command in ("buscoords", "latlongcoords"):
            self._read_coordinates(command, names)
        elif command == "set" or command in syntax.SOLVING:
            self._set(found[1:])
            if command != "set" and self.in_snapshot and not self._clearing:
                self._unused.solve(
                    self._warn, lambda: self.session.run(command.removesuffix("all"))
                )
        elif command in ("clear", "clearall"):
            self._clearing = self._place
        elif command in syntax.BUILDING:
            self._clear_if_due()
            self._note(command, found[1:])
            self._build(line)
        else:
            self._skipped_last = True
            if command in syntax.CONSEQUENTIAL:
                self._warn(f"`{word}` is not run.")

    def _note(self, command: str, found: Sequence[re.Match[str]]) -> None:
        if command == "var":
            self._variables |= {each[1].lower(): self._value(each[2]) for each in found if each[1]}
        elif command == "calcvoltagebases":
            self.compiled.assigns_bases = True

    def _clear_if_due(self) -> None:
        if self._clearing:
            self.session.run("clearall")
            self.in_snapshot, self._elements = True, 0
            self._clearing = self.compiled.mode = None
            self.compiled.names_bases = self.compiled.assigns_bases = False

    def _build(self, line: str) -> None:
        if self._elements > MAX_ELEMENTS:
            raise InputError(f"the model has more than {MAX_ELEMENTS:,} elements, the limit.")
        self._skipped_last = False
        self._clear_if_due()
        self._unused.read(line)
        if _MAY_USE_FILES.search(line.lower()):
            line = " ".join(map(self._confine, syntax.arguments(line)))
        self.session.run(line)
        if (named := _NAMED_ELEMENT.match(line)) and not self.session.find(named[1]):
            # OpenDSS passes over this without a word.
            problem = f"`{line[:80]}` does nothing, as there is no {named[1]}."
            if not self._open_files:
                raise InputError(problem + " Correct the name.")
            self._warn(problem)

    def _confine(self, argument: re.Match[str]) -> str:
        """The argument, reading from the scratch folder and writing nowhere."""
        name, value = (argument[1] or "").lower().rpartition(".")[2], self._value(argument[2])
        if len(name) >= 3:
            if kind := syntax.expand(name, _FILE_PROPERTIES):
                return f"{argument[1]}={self._copy(self._find([value]), kind)}"
            if len(name) >= 5 and syntax.expand(name, _LIBRARY_PROPERTIES) and value:
                self._warn(f"the program library {value!r} is not loaded.")
                return f'{argument[1]}=""'
            # A mapped shape cannot be read back, and its file is gone after the script.
            if syntax.expand(name, ("debugtrace", "memorymapping")):
                return f"{argument[1]}=no"
            if "action".startswith(name) and value.lower().startswith(("d", "s", "z")):
                return ""  # DblSave, SngSave, Save and ZoneDump
        inner = list(syntax.arguments(value))
        if (
            inner
            and inner[0][1]
            and (kind := syntax.expand(inner[0][1], ("file", *_FILE_PROPERTIES)))
        ):
            end = max(each.end() for each in inner if each is inner[0] or not each[1])
            words = [self._value(inner[0][2]), value[inner[0].start(2) : end]]
            rest = "".join(each[0] for each in inner[1:] if each[1])
            prefix = f"{argument[1]}=" if argument[1] else ""
            return f"{prefix}({kind}={self._copy(self._find(words), kind)}{rest})"
        return argument[0]

    def _set(self, found: Sequence[re.Match[str]]) -> None:
        for argument in found:
            option = syntax.expand(argument[1], self._options) if argument[1] else None
            value = self._value(argument[2]).lower()
            if option is None and argument[2].startswith("'"):
                return  # some authors start a comment this way
            if option is None:
                self._warn(f"the option `{argument[0].strip()}` is unknown, and ignored.")
            elif option == "datapath":
                self._change_folder(self._value(argument[2]))
            elif option == "mode":
                self.in_snapshot = value.startswith("s")
                if self.in_snapshot and not self._clearing:
                    self.session.run("set mode=snapshot")
                self.compiled.mode = syntax.time_mode(value) or self.compiled.mode
            elif option == "controlmode":
                self.session.run(f"set controlmode={'off' if value.startswith('o') else 'static'}")
            elif option in syntax.SNAPSHOT_OPTIONS:
                self._clear_if_due()
                self.compiled.names_bases |= option == "voltagebases"
                self.session.run(f"set {self._confine(argument)}")

    def _value(self, written: str) -> str:
        value = syntax.unquote(written)
        if value.startswith("@"):
            name, dot, rest = value.partition(".")
            return self._variables.get(name.lower(), name) + dot + rest
        return value

    def _change_folder(self, written: str) -> None:
        # A folder that is not here is on the author's machine, and most often meant for output.
        folder = files.locate(written, self.folder)
        if folder is not None and folder.is_dir():
            self.folder = folder

    def _find(self, words: Sequence[str], suffix: str = "") -> Path:
        """The first of these readings of a file name that exists."""
        if not words:
            raise InputError("the file name is missing.")
        names = dict.fromkeys([*words, *(word + suffix for word in words)])
        for folder in dict.fromkeys([self.folder, self._master_folder]):
            for name in names:
                path = files.locate(name, folder)
                if path is not None and not path.is_dir():
                    return path
        name = words[0] if words[-1].startswith(tuple("\"'([{")) or "." in words[0] else words[-1]
        hint = did_you_mean(name, (entry.name for entry in self.folder.glob("*")))
        raise InputError(f"the file '{name}' is missing from {self.folder}.{hint}")

    def _copy(self, path: Path, kind: str) -> str:
        self.compiled.files.append(path)
        copy = self.scratch / f"data{len(self.compiled.files)}"
        if kind in ("sngfile", "dblfile"):
            copy.write_bytes(files.read_bytes(path))
        else:
            copy.write_text("\n".join(files.read_lines(path)).rstrip() + "\n", encoding="utf-8")
        return copy.name

    def _read_coordinates(self, command: str, words: Sequence[str]) -> None:
        try:
            self.session.run(f"{command} {self._copy(self._find(words), 'file')}")
        except (InputError, DSSException) as error:
            self._warn(f"no bus coordinates: {error.args[-1]}")
