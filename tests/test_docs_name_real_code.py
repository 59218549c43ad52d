"""The source files and functions that the manual names exist."""

import ast
import pkgutil
import re
from functools import cache

import pytest

from tests.support import ROOT

SOURCE_FOLDERS = ("cosim", "federates", "tests", "examples")
FILE = r"[\w/-]+\.py"
NAME = r"`[\w.]+`"


@cache
def sources():
    return [path for folder in SOURCE_FOLDERS for path in (ROOT / folder).rglob("*.py")]


def defined(body, prefix=""):
    """Functions, classes and constants, and each method both alone and as `Class.method`."""
    for node in body:
        if isinstance(node, ast.FunctionDef | ast.ClassDef):
            yield from (node.name, prefix + node.name)
        if isinstance(node, ast.ClassDef):
            yield from defined(node.body, f"{node.name}.")
        elif isinstance(node, ast.Assign | ast.AnnAssign):
            targets = node.targets if isinstance(node, ast.Assign) else [node.target]
            yield from (prefix + ast.unparse(target) for target in targets)


def missing(text):
    """A page names code as "`f` and `g` in `a/b.py`", as a link to the file, or as `cosim.a.f`.

    A path may leave out its first folders. A file that the page's examples mention is the reader's.
    """
    fence = re.compile(r"^ *```.*?^ *```$", re.MULTILINE | re.DOTALL)
    examples, prose = "".join(fence.findall(text)), " ".join(fence.sub("", text).split())
    prose = re.sub(rf"\[(`{FILE}`)\]\([^)]*\)", r"\1", prose)
    prose = re.sub(rf"\[({NAME})\]\(\.\./({FILE})\)", r"\1 in `\2`", prose)
    for names, file in re.findall(
        rf"(?:((?:{NAME}(?:,| and|, and) )*{NAME}) in )?`({FILE})`", prose
    ):
        paths = [path for path in sources() if path.as_posix().endswith(f"/{file}")]
        if paths:
            found = {n for path in paths for n in defined(ast.parse(path.read_text("utf-8")).body)}
            wanted = re.findall(r"`([\w.]+)`", names)
            yield from (f"{name} in {file}" for name in wanted if name not in found)
        elif file not in examples:
            yield file
    for folder in re.findall(rf"`((?:{'|'.join(SOURCE_FOLDERS)})/[\w/]*/)`", prose):
        if not (ROOT / folder).is_dir():
            yield folder
    for dotted in re.findall(r"`(cosim(?:\.\w+)+)[`(]", prose):
        try:
            pkgutil.resolve_name(dotted)
        except (AttributeError, ImportError):
            yield dotted


@pytest.mark.parametrize("page", sorted((ROOT / "docs").glob("*.md")), ids=lambda page: page.stem)
def test_the_code_that_a_page_names_exists(page):
    assert list(missing(page.read_text("utf-8"))) == []


def test_names_that_are_gone_are_found():
    page = """`Envelope.clip`, `gone` and `Envelope.lost` in
    `devices/envelope.py`, `cosim/nowhere.py`, [`moved`](../cosim/errors.py), `cosim/no/`,
    `cosim.run` and `cosim.absent()`."""
    assert list(missing(page)) == [
        "gone in devices/envelope.py",
        "Envelope.lost in devices/envelope.py",
        "cosim/nowhere.py",
        "moved in cosim/errors.py",
        "cosim/no/",
        "cosim.absent",
    ]
