"""Finds and decodes the files of a model that was kept on another machine."""

import unicodedata
from pathlib import Path, PureWindowsPath

from cosim.errors import InputError
from cosim.scenario import text

MAX_FILE_BYTES = 200_000_000


def locate(written: str, folder: Path) -> Path | None:
    """The file or folder that a script in `folder` means, whatever its case and slashes."""
    path = Path(written.strip().replace("\\", "/"))
    found = _follow(folder, path)
    if found is None and (path.is_absolute() or PureWindowsPath(written).drive):
        # A path from the author's machine: its longest tail that exists here.
        tails = (Path(*path.parts[start:]) for start in range(1, len(path.parts)))
        return next(filter(None, (_follow(folder, tail) for tail in tails)), None)
    return found


def _follow(folder: Path, path: Path) -> Path | None:
    try:
        for part in path.parts:
            if (folder / part).exists():
                folder = folder / part
                continue
            alike = sorted(entry for entry in folder.iterdir() if _fold(entry.name) == _fold(part))
            if len(alike) > 1:
                names = " and ".join(entry.name for entry in alike)
                raise InputError(f"{part!r} could be {names} in {folder}. Write its exact name.")
            if not alike:
                return None
            folder = alike[0]
    except OSError:
        return None
    return folder


def _fold(name: str) -> str:
    return unicodedata.normalize("NFC", name).casefold()


def read_bytes(path: Path) -> bytes:
    if not path.is_file():
        raise InputError(f"{path} is not a file. Name the model's master .dss file.")
    return text.read_bytes(path, MAX_FILE_BYTES)


def read_lines(path: Path) -> list[str]:
    data = read_bytes(path)
    if data.count(0) < len(data) / 1000:
        data = data.replace(b"\0", b"")  # strays, as in EPRI's circuit 5
    return text.decode(data, path).replace("\xa0", " ").split("\n")
