"""The manual's commands, run as a reader would run them."""

import os
import re
import shlex
import subprocess
import sys
from pathlib import Path

import pytest
import typer.main

from cosim.cli import app
from tests.support import ROOT

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
each_page = pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)


def fences(page):
    return re.findall(r"^```(\w+)\n(.*?)^```$", page.read_text("utf-8"), re.MULTILINE | re.DOTALL)


def commands(block):
    lines = block.replace("\\\n", " ").splitlines()
    return [words for line in lines if (words := shlex.split(line, comments=True))]


@each_page
def test_the_examples_run_in_an_empty_folder(page, tmp_path):
    """A block whose first line is `# NAME.EXT`, or `! NAME.dss`, is saved as that file."""
    path = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]])
    for language, block in fences(page):
        if named := re.match(r"[#!] ([\w-]+\.\w+)\n", block):
            (tmp_path / named[1]).write_text(block, "utf-8")
        elif language in ("sh", "python"):
            program = ["bash", "-ec"] if language == "sh" else [sys.executable, "-c"]
            done = subprocess.run(
                [*program, block],
                cwd=tmp_path,
                env=os.environ | {"PATH": path},
                capture_output=True,
                text=True,
            )
            assert done.returncode == 0, f"{block}\n{done.stdout}\n{done.stderr}"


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
