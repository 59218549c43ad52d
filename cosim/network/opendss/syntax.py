"""As much of the OpenDSS command language as it takes to tell what a line would do."""

import re
from collections.abc import Iterator, Sequence

_VALUE = r"""(?:"[^"]*"?|'[^']*'?|\([^)]*\)?|\[[^\]]*\]?|\{[^}]*\}?|(?:(?!//)[^\s,=!])+)"""
_ARGUMENT = re.compile(rf"[\s,]*(?:({_VALUE})\s*=\s*)?({_VALUE})")
_CLOSERS = {'"': '"', "'": "'", "(": ")", "[": "]", "{": "}"}

# Commands that build or change the circuit, and touch nothing else.
BUILDING = frozenset(
    [
        "new",
        "edit",
        "more",
        "m",
        "~",
        "batchedit",
        "select",
        "enable",
        "disable",
        "open",
        "close",
        "reset",
        "var",
        "calcvoltagebases",
        "setkvbase",
        "setloadandgenkv",
        "buildy",
        "init",
        "allocateloads",
        "makebuslist",
        "makeposseq",
        "reprocessbuses",
        "reduce",
        "remove",
        "reconductor",
        "interpolate",
        "rotate",
        "setbusxy",
    ]
)
SOLVING = frozenset(
    [
        "solve",
        "solveall",
        "_initsnap",
        "_solvenocontrol",
        "_samplecontrols",
        "_docontrolactions",
        "_solvedirect",
        "_solvepflow",
    ]
)
# Skipped like all other commands, but with a warning, since the model may rely on them.
CONSEQUENTIAL = frozenset(["doscmd", "estimate", "capacity", "distribute", "rephase", "obfuscate"])
# Output commands of the Windows program that this engine does not know.
WINDOWS_ONLY = ("gis", "fncspublish", "helicspublish", "aggregateprofiles", "tear_circuit")

# The options of Set and Solve that bear on a snapshot. The rest concern time, files or display.
SNAPSHOT_OPTIONS = frozenset(
    [
        "type",
        "element",
        "class",
        "object",
        "circuit",
        "terminal",
        "bus",
        "year",
        "%growth",
        "frequency",
        "basefrequency",
        "defaultbasefrequency",
        "tolerance",
        "maxiterations",
        "miniterations",
        "maxcontroliter",
        "loadmodel",
        "loadmult",
        "genmult",
        "voltagebases",
        "allowduplicates",
        "allocationfactors",
        "cfactors",
        "numallociterations",
        "cktmodel",
        "pricesignal",
        "pricecurve",
        "keeplist",
        "reduceoption",
        "keepload",
        "zmag",
        "zonelock",
        "%normal",
        "earthmodel",
        "longlinecorrection",
        "normvminpu",
        "normvmaxpu",
        "defaultdaily",
        "defaultyearly",
    ]
)


def statements(lines: Sequence[str]) -> Iterator[tuple[int, str]]:
    """Each line that is not a comment, with its number."""
    in_block = False
    for number, line in enumerate(lines, 1):
        line = line.strip()
        if in_block or line.startswith("/*"):
            in_block = "*/" not in line
        elif line and not line.startswith(("!", "//")):
            yield number, line


def arguments(line: str) -> Iterator[re.Match[str]]:
    """The line's arguments up to its comment: group 1 is the name, if any, and 2 the value."""
    position = 0
    while found := _ARGUMENT.match(line, position):
        yield found
        position = found.end()


def time_mode(written: str) -> str | None:
    """The kind of shape that this value of `Set Mode` steps through, if any."""
    return expand(written[:4], ("yearly", "daily", "duty")) if written else None


def unquote(value: str) -> str:
    closer = _CLOSERS.get(value[:1])
    return value[1:].removesuffix(closer) if closer else value


def expand(word: str, known: Sequence[str]) -> str | None:
    """The name that OpenDSS takes `word` for: itself, or the first that it abbreviates."""
    word = word.lower()
    return word if word in known else next((name for name in known if name.startswith(word)), None)
