"""Finds and decodes the files of a model that was kept on another machine."""

import codecs
import re
import unicodedata
from pathlib import Path, PureWindowsPath

from cosim.errors import InputError

MAX_FILE_BYTES = 200_000_000

_CONTROL_CHARACTER = re.compile("[\x01-\x08\x0e-\x1f]")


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
    try:
        if not path.is_file():
            raise InputError(f"{path} is not a file. Name the model's master .dss file.")
        if (size := path.stat().st_size) > MAX_FILE_BYTES:
            raise InputError(
                f"{path} holds {size / 1e6:,.0f} MB; the limit for one file of a model is"
                f" {MAX_FILE_BYTES / 1e6:.0f} MB."
            )
        return path.read_bytes()
    except OSError as error:
        raise InputError(f"{path} cannot be read: {error.strerror}.") from None


def read_lines(path: Path) -> list[str]:
    """The lines of a text file in UTF-8, UTF-16, UTF-32 or a legacy code page."""
    raw = read_bytes(path)
    if raw.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        encoding = "utf-32"
    elif raw.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        encoding = "utf-16"
    elif 0 in raw[:2]:
        encoding = "utf-16-le" if raw[0] else "utf-16-be"
    else:
        encoding = "utf-8"
    try:
        text = raw.decode(encoding)
    except UnicodeDecodeError:
        # Bytes that Windows-1252 leaves undefined keep their own code, so names stay distinct.
        text = "".join(bytes([code]).decode("cp1252", "ignore") or chr(code) for code in range(256))
        text = raw.removeprefix(codecs.BOM_UTF8).decode("latin-1").translate(text)
    text = text.replace("\0", "").replace("\x1a", "")  # padding, and the end-of-file mark of DOS
    if len(_CONTROL_CHARACTER.findall(text, 0, 4096)) > 8:
        raise InputError(f"{path} is not a text file. Name an OpenDSS script (.dss).")
    text = text.replace("\ufeff", "").replace("\xa0", " ")
    return text.replace("\r\n", "\n").replace("\r", "\n").split("\n")
