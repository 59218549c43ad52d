"""Lets MkDocs build pages that were written to be read in the repository.

A link out of docs/, such as to an example or a source file, would lead nowhere in the site. Each
such file becomes a page of its own under repository/.
"""

import os
import re
from pathlib import Path

from mkdocs.config.defaults import MkDocsConfig
from mkdocs.structure.files import File, Files, InclusionLevel
from mkdocs.structure.pages import Page

DOCS = Path(__file__).resolve().parents[1]
ROOT = DOCS.parent
LINK = re.compile(r"(?<=\]\()(?!\w+:)([^)#\s]+)(?=[#)])")


def address(path: Path) -> str:
    """Where a file of the repository is among the site's pages."""
    if path.is_relative_to(DOCS):
        return path.relative_to(DOCS).as_posix()
    parts = [part.lstrip(".") for part in path.relative_to(ROOT).parts]
    return "/".join(["repository", *parts]).removesuffix(".md") + ".md"


def as_page(path: Path) -> str:
    title = f"# `{path.relative_to(ROOT).as_posix()}`\n\n"
    if path.is_dir():
        return title + "".join(f"- `{each.name}`\n" for each in sorted(path.glob("[!_.]*")))
    text = path.read_text("utf-8")
    return text if path.suffix == ".md" else f"{title}````{path.suffix[1:]}\n{text}\n````\n"


def on_files(files: Files, config: MkDocsConfig) -> Files:
    waiting, seen = sorted(DOCS.glob("*.md")), set()
    for source in waiting:
        for target in LINK.findall(source.read_text("utf-8")):
            path = (source.parent / target).resolve()
            if path in seen or path.is_relative_to(DOCS) or not path.exists():
                continue
            seen.add(path)
            file = File.generated(
                config, address(path), content=as_page(path), inclusion=InclusionLevel.NOT_IN_NAV
            )
            files.append(file)
            if path.suffix == ".md":
                waiting.append(path)
    return files


def on_page_markdown(markdown: str, page: Page, config: MkDocsConfig, files: Files) -> str:
    here = Path(page.file.src_uri)
    source = DOCS / here
    if here.parts[0] == "repository":
        source = ROOT.joinpath(*here.parts[1:])
        page.meta["search"] = {"exclude": True}
    if not source.exists():  # a listing of code, which has no links
        return markdown

    def relink(link: re.Match[str]) -> str:
        target = address((source.parent / link[1]).resolve())
        return Path(os.path.relpath(target, here.parent)).as_posix()

    return LINK.sub(relink, markdown)
