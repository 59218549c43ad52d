"""Writing files so that none is ever seen half written."""

import json
import time
from contextlib import suppress
from pathlib import Path
from typing import Any


def draft_of(path: Path) -> Path:
    # Parquet readers skip names that begin with a dot.
    return path.with_name(f".{path.name}.tmp")


def replace_file(path: Path, content: bytes | memoryview) -> None:
    """Write a file so that a reader, or a crash, sees all of the old one or all of the new."""
    draft = draft_of(path)
    try:
        draft.write_bytes(content)
        for _ in range(40):
            with suppress(PermissionError):  # Windows refuses while a reader has it open
                draft.replace(path)
                return
            time.sleep(0.05)
        draft.replace(path)
    except OSError:
        with suppress(OSError):
            draft.unlink()
        raise


def write_json(path: Path, content: Any, indent: int | None = None) -> None:
    replace_file(path, (json.dumps(content, indent=indent) + "\n").encode())
