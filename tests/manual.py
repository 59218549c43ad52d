"""Follows a page of the manual as a reader would."""

import os
import re
import subprocess
import sys
from pathlib import Path


def fences(page):
    return re.findall(r"^```(\w+)\n(.*?)^```$", page.read_text("utf-8"), re.MULTILINE | re.DOTALL)


def follow(page, folder):
    """Run the page's `sh` and `python` blocks in `folder`.

    A block whose first line is `# NAME.EXT`, or `! NAME.dss`, is saved as that file instead.
    Returns each `text` block, with what the last program before it printed.
    """
    path = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]])
    quoted, printed = [], ""
    for language, block in fences(page):
        if named := re.match(r"[#!] ([\w-]+\.\w+)\n", block):
            (folder / named[1]).write_text(block, "utf-8")
        elif language in ("sh", "python"):
            program = ["bash", "-ec"] if language == "sh" else [sys.executable, "-c"]
            done = subprocess.run(
                [*program, block],
                cwd=folder,
                env=os.environ | {"PATH": path},
                capture_output=True,
                text=True,
            )
            assert done.returncode == 0, f"{block}\n{done.stdout}\n{done.stderr}"
            printed = done.stdout
        elif language == "text":
            quoted.append((block, printed))
    return quoted
