"""Copies a user's model into a scratch folder, without what writes files or runs programs.

GridLAB-D parses the copy; here only statements and braces are told apart. What is left out is
blanked, so that GridLAB-D's messages keep the user's line numbers.
"""

import os
import re
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path, PureWindowsPath

from cosim.errors import InputError
from cosim.network.gridlabd.modules import BILLING_PROPERTIES
from cosim.network.gridlabd.retired import Retired
from cosim.network.gridlabd.staged import Staged
from cosim.network.opendss.files import MAX_FILE_BYTES, locate
from cosim.scenario.text import decode, read_bytes

DRIVEN = "cosim_driven"  # the group of objects that a schedule or another object's value drives

_COMMENT = re.compile(r'("[^"\n]*")|//.*')
_TOKEN = re.compile(r'^[ \t]*#.*|\$\{[^}\n]*\}|"[^"\n]*"|[{};]', re.MULTILINE)
_MACRO = re.compile(r"\s*#(\w*)\s*(.*?)[\s;]*")
_OBJECT = re.compile(r"\bobject\s+(?:\w+\.)?(\w+)(?::([\d.]+))?")
_MODULE = re.compile(r"\s*module\s+(\w+)")
_NODE_CLASS = re.compile(r"(triplex_)?(node|meter|load)|substation")
_OUTPUT_CLASS = re.compile(
    r"\w*(recorder|dump|assert|collector|collector_writer|_msg)|histogram|database"
)
_OUTSIDE_MACROS = {"system", "exec", "start", "wget", "curl", "command", "on_exit", "option"}
_TALKING_MACROS = {"print", "warning", "debug", "verbose"}  # their words would pass for errors
_OUTSIDE_STATEMENTS = {"script", "link", "instance", "gui"}
_OUTSIDE_VARIABLE = re.compile(
    r"\w*file|workdir|tmp|checkpoint\w*|sanitize\w*|profiler|\w*realtime|environment|pauseat\w*"
    r"|debug\w*|gdb\w*|verbose|compileonly|threadcount|\w+::\w*file"
)
_FILE_PROPERTY = re.compile(r"\w*file(_?name)?")
_LOAD_PROPERTY = re.compile(r"(constant|base|power|current|impedance|shunt)_\w+")
# "schedule*2", "1.5*schedule" or "player.value", but not "5 kW", "1+2j" or "random.normal(1,2)"
_REFERENCE = re.compile(r"(^|[*+-])\s*(?!random\.)[A-Za-z_]")
_MOST_FILES = 2000


@dataclass
class _Block:
    start: int
    kind: str | None  # an object's class
    dropped: bool
    spare_name: str | None  # for a node without one: our loads need a name to hang on
    name: str | None = None
    parent: str | None = None
    driven: bool = False
    written: set[str] = field(default_factory=set)  # its properties so far


def stage(path: Path, retired: Retired | None = None) -> Staged:
    if not path.is_file():
        raise InputError(f"{path} is not a file. Name the model's main .glm file.")
    stager = _Stager(path.parent, set(), retired or Retired())
    stager.add(path)
    if stager.dropped_names & stager.parents:  # such as a player that feeds an assert
        stager = _Stager(path.parent, stager.dropped_names, stager.retired)
        stager.add(path)
    return stager.staged


class _Stager:
    def __init__(self, folder: Path, dropped_names: set[str], retired: Retired) -> None:
        self.folder, self.retired = folder, retired
        self.staged = Staged()
        self.dropped_names = dropped_names
        self.parents: set[str] = set()
        self.variables: dict[str, str] = {}
        self.branches: list[bool | None] = []  # whether each open #if is taken; None if unknown
        self.including: list[Path] = []
        self.nodes = 0

    def add(self, path: Path) -> str:
        """Stage one GLM file and all that it names, and return its scratch name."""
        path = path.resolve()
        if path in self.including:
            raise InputError(f"{self.including[-1]}: it includes {path.name}, in a circle.")
        if len(self.staged.texts) >= _MOST_FILES:
            raise InputError(f"{self.including[0]}: it includes more than {_MOST_FILES} files.")
        name = f"model{len(self.staged.texts)}.glm"
        self.staged.texts[name], self.staged.origins[name] = "", path
        text = decode(read_bytes(path, MAX_FILE_BYTES), path).replace("\xa0", " ")
        # GridLAB-D 6 stumbles over an indented macro, and over ";}".
        text = re.sub(r"(?m)^[ \t]+(?=#)", "", text).replace(";}", "; }")
        self.including.append(path)
        self.staged.texts[name] = self._rewrite(_COMMENT.sub(r"\1", text) + "\n")
        self.including.pop()
        return name

    def _rewrite(self, text: str) -> str:
        edits: list[tuple[int, int, str]] = []
        blocks: list[_Block] = []
        start = 0
        just_dropped = False
        for token in _TOKEN.finditer(text):
            mark, before = token.group(), text[start : token.start()]
            if mark[0] in '$"':
                continue
            if mark == "{":
                blocks.append(self._open(start, before, blocks))
            elif mark == "}":
                if not blocks:
                    raise InputError(f"{self._place(text, token.start())}: this }} closes nothing.")
                block = blocks.pop()
                if block.dropped or block.parent in self.dropped_names:
                    self.dropped_names.update([block.name] if block.name else [])
                    while edits and edits[-1][0] >= block.start:
                        edits.pop()
                    edits.append(
                        (block.start, token.end(), _blank(text[block.start : token.end()]))
                    )
                    start, just_dropped = token.end(), True
                    continue
                if block.name is None and block.spare_name:
                    edits.append((token.start(), token.start(), f" name {block.spare_name}; "))
                if block.driven:
                    edits.append((token.start(), token.start(), f" groupid {DRIVEN}; "))
            elif mark == ";":
                if just_dropped and not before.strip():
                    edits.append((token.start(), token.end(), ""))
                elif (new := self._statement(before, blocks[-1] if blocks else None)) is not None:
                    edits.append((start, token.end(), new))
            else:
                new = self._macro(mark, lambda: self._place(text, token.start()))  # noqa: B023
                if new != mark:
                    edits.append((token.start(), token.end(), new))
            start, just_dropped = token.end(), False
        if blocks:
            header = len(text) - len(text[blocks[-1].start :].lstrip())
            raise InputError(f"{self._place(text, header)}: this block has no closing }}.")

        parts, done = [], 0
        for first, last, new in edits:
            parts += [text[done:first], new]
            done = last
        return "".join([*parts, text[done:]])

    def _open(self, start: int, header: str, blocks: list[_Block]) -> _Block:
        found = _OBJECT.search(self._expand(header))
        kind = found[1] if found else None
        word = kind or next(iter(header.split()), "")
        dropped = bool(_OUTPUT_CLASS.fullmatch(word) if kind else word in _OUTSIDE_STATEMENTS)
        if dropped and not any(block.dropped for block in blocks):
            self.staged.left_out[word] += 1
        staged, counts = self.staged, False not in self.branches
        staged.has_clock |= word == "clock" and counts
        if word == "module":
            dropped = not self._keeps_module(header)
        elif kind and staged.modules.lacks(kind):
            dropped = True
            staged.unavailable.update([kind] if counts else [])
        elif counts and (kind or word == "class") and not dropped:
            staged.modules.use(kind or header.split()[-1])
        spare_name = None
        if found and _NODE_CLASS.fullmatch(word) and "." not in (found[2] or ""):
            self.nodes += 1
            spare_name = f"{word}_{found[2] or f'no{self.nodes}'}"
        return _Block(start, kind, dropped, spare_name)

    def _keeps_module(self, written: str) -> bool:
        found = _MODULE.match(self._expand(written))
        return not found or False in self.branches or self.staged.modules.name(found[1])

    def _statement(self, written: str, block: _Block | None) -> str | None:
        """What replaces this statement and its semicolon, or None to keep it."""
        name, value = [*written.split(None, 1), "", ""][:2]
        value = _unquote(self._expand(value))
        if block is None:
            if name == "module":
                return None if self._keeps_module(written) else _blank(written)
            if name not in _OUTSIDE_STATEMENTS:
                return None
            self.staged.left_out[name] += 1
            return _blank(written)
        block.written.add(name)
        self.staged.names_solver |= name == "solver_method"
        if block.kind and (mended := self._mended(block, name, value)) is not None:
            return _blank(written) + mended
        if name == "name":
            block.name = value
        elif name == "parent":
            block.parent = value
            self.parents.add(value)
        elif _FILE_PROPERTY.fullmatch(name) and value and not block.dropped:
            return f'{_blank(written)} {name} "{self._data_file(value)}";'
        elif block.kind and _LOAD_PROPERTY.fullmatch(name) and "(" not in value[:1]:
            block.driven |= bool(_REFERENCE.search(value))
        return None

    def _mended(self, block: _Block, name: str, value: str) -> str | None:
        """What stands for a property that this GridLAB-D cannot take, or None if it can."""
        assert block.kind
        new = self.retired.successor(block.kind, name, value)
        if new and new[0] not in block.written:
            self.staged.renamed[f"{block.kind}.{name} as {new[0]}"] += 1
            return f" {new[0]} {new[1]};"
        if new or (block.kind, name) in self.retired.properties:
            self.staged.retired[f"{block.kind}.{name}"] += 1
            return ""
        return "" if name in BILLING_PROPERTIES and self.staged.modules.lacking else None

    def _macro(self, line: str, place: Callable[[], str]) -> str:
        found = _MACRO.fullmatch(line)
        assert found
        word, rest = found.groups()
        if word in ("if", "ifdef", "ifndef", "ifexist"):
            return self._condition(word, rest, line)
        if word == "else" and self.branches and self.branches[-1] is not None:
            self.branches[-1] = not self.branches[-1]
        elif word == "endif" and self.branches:
            self.branches.pop()
        elif word in _OUTSIDE_MACROS:
            self.staged.left_out[f"#{word}"] += 1
            return ""
        elif word in _TALKING_MACROS:
            return ""
        elif word in ("define", "set", "setenv"):
            name, _, value = (part.strip() for part in rest.partition("="))
            if word == "set" and _OUTSIDE_VARIABLE.fullmatch(name):
                return ""
            if word == "set" and name in self.retired.variables:
                self.staged.retired[name] += 1
                return ""
            self.staged.names_solver |= name == "powerflow::solver_method"
            if False not in self.branches:
                self.variables[name] = _unquote(self._expand(value))
                self.staged.seeded |= name == "randomseed"
        elif word == "include":
            return "" if False in self.branches else self._include(rest, place)
        return line

    def _condition(self, word: str, rest: str, line: str) -> str:
        if word == "ifexist":
            exists = self._locate(_unquote(self._expand(rest))) is not None
            self.branches.append(exists)
            return f'#ifexist "{Staged.MASTER if exists else "no_such_file"}"'
        defined = rest in self.variables or rest in os.environ
        self.branches.append(None if word == "if" else defined == (word == "ifdef"))
        return line

    def _include(self, rest: str, place: Callable[[], str]) -> str:
        found = re.fullmatch(r'(using\(.*?\)\s*)?"(.*)"', self._expand(rest))
        if not found:
            raise InputError(
                f"{place()}: #include {rest} is not a GLM file on this machine."
                ' Write #include "file.glm".'
            )
        path = self._locate(found[2])
        if path is not None:
            return f'#include {found[1] or ""}"{self.add(path)}"'
        if None in self.branches:  # only GridLAB-D knows whether this line counts
            return f"#error the included file {_plain_name(found[2])} is missing"
        raise InputError(f"{place()}: the included file {found[2]} is missing from {self.folder}.")

    def _data_file(self, written: str) -> str:
        """A name in the scratch folder: a copy if the file exists, so even a writer is harmless."""
        path = self._locate(written)
        if path is None:
            return _plain_name(written)
        name = next(
            (known for known, origin in self.staged.data.items() if origin == path),
            f"data{len(self.staged.data)}_{_plain_name(path.name)}",
        )
        self.staged.data[name] = self.staged.origins[name] = path
        return name

    def _locate(self, written: str) -> Path | None:
        searched = filter(None, os.environ.get("GLPATH", "").split(os.pathsep))
        for folder in (self.folder, self.including[-1].parent, *map(Path, searched)):
            if (path := locate(written, folder)) and path.is_file():
                return path
        return None

    def _expand(self, text: str) -> str:
        def value(found: re.Match[str]) -> str:
            return self.variables.get(found[1], os.environ.get(found[1], found[0]))

        return re.sub(r"\$\{([^}]*)\}", value, text) if "$" in text else text

    def _place(self, text: str, at: int) -> str:
        line = text.count("\n", 0, at) + 1
        return f"{self.including[-1]}, line {line}"


def _blank(text: str) -> str:
    """Only the line ends of this text, and the macros that others may pair with."""
    paired = re.compile(r"\s*#(if\w*|else|endif|define)\b")
    return "\n".join(line if paired.match(line) else "" for line in text.split("\n"))


def _unquote(value: str) -> str:
    return value.strip().strip("\"'")


def _plain_name(written: str) -> str:
    return re.sub(r"[^\w.-]", "_", PureWindowsPath(written).name, flags=re.ASCII)
