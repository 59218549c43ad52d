"""The manual's commands, run as a reader would run them."""

import re
import shlex
import subprocess
from decimal import Decimal

import pytest
import typer.main

from cosim.cli import app
from docs.pictures.draw import DIAGRAMS
from tests.manual import fences, follow
from tests.support import ROOT

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
TUTORIAL = ROOT / "docs" / "tutorial.md"
NUMBER = re.compile(r"\d+(?:,\d{3})*(?:\.\d+)?")
each_page = pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)


def commands(block):
    lines = block.replace("\\\n", " ").splitlines()
    return [words for line in lines if (words := shlex.split(line, comments=True))]


@pytest.mark.parametrize(
    "page", [page for page in PAGES if page != TUTORIAL], ids=lambda page: page.stem
)
def test_the_examples_run_in_an_empty_folder(page, tmp_path):
    follow(page, tmp_path)


def test_the_tutorial_runs_and_prints_what_it_quotes(tmp_path):
    quoted = follow(TUTORIAL, tmp_path)
    assert quoted
    for block, printed in quoted:
        for line in block.splitlines():
            assert any(agree(line, each) for each in printed.splitlines()), f"{line}\n{printed}"
    for picture in re.findall(r"pictures/(\w+\.png)", TUTORIAL.read_text("utf-8")):
        assert (tmp_path / picture).exists()


def agree(quoted, printed):
    """The same words and numbers. A number of three digits or more may round the other way."""
    if NUMBER.sub("", quoted).split() != NUMBER.sub("", printed).split():
        return False
    ours, theirs = (
        [Decimal(number.replace(",", "")) for number in NUMBER.findall(line)]
        for line in (quoted, printed)
    )
    return len(ours) == len(theirs) and all(
        a == b or (len(a.as_tuple().digits) >= 3 and abs(a - b) <= Decimal(10) ** a.as_tuple()[2])
        for a, b in zip(ours, theirs, strict=True)
    )


@each_page
def test_commands_that_need_a_readers_own_files_or_hours_are_well_formed(page):
    group = typer.main.get_command(app)
    blocks = [block for language, block in fences(page) if language == "console"]
    for words in (words for block in blocks for words in commands(block)):
        if words[0] == "cosim":
            group.commands[words[1]].make_context(words[1], words[2:])
        elif words[:2] == ["python", "-m"] and words[2].startswith(("tests.", "federates.")):
            assert (ROOT / words[2].replace(".", "/")).with_suffix(".py").exists()
        elif words[0] == "make":
            subprocess.run(["make", "--dry-run", *words[1:]], cwd=ROOT, check=True)


def anchors(page):
    headings = re.findall(r"^#+ (.*)$", page.read_text("utf-8"), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


@each_page
def test_links_lead_somewhere(page):
    for target in re.findall(r"\]\((?!http)([^)\s]+)\)", page.read_text("utf-8")):
        name, _, anchor = target.partition("#")
        linked = page.parent / name if name else page
        assert linked.exists(), target
        assert not anchor or anchor in anchors(linked), target


def test_the_readme_lists_every_page():
    readme = PAGES[0].read_text("utf-8")
    assert [page.name for page in PAGES[1:] if f"docs/{page.name}" not in readme] == []


@pytest.mark.parametrize("name", DIAGRAMS)
def test_the_diagrams_are_current(name):
    stored = (ROOT / "docs" / "pictures" / name).read_text("utf-8")
    assert stored == DIAGRAMS[name](), "run: python -m docs.pictures.draw"
