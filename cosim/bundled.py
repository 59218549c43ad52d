"""The feeders and scenarios that ship with the package."""

from pathlib import Path
from typing import Literal

_SUFFIXES = {"models": ".dss", "scenarios": ".toml"}


def bundled(kind: Literal["models", "scenarios"]) -> dict[str, Path]:
    """Each bundled name of that kind, with its file."""
    package = Path(__file__).resolve().parent
    in_wheel = package / "_bundled" / kind
    folder = in_wheel if in_wheel.is_dir() else package.parent / kind
    return {path.stem: path for path in sorted(folder.glob(f"*{_SUFFIXES[kind]}"))}
