"""Choosing and locking the folder for a run, so that nothing in it is lost."""

import os
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from itertools import count
from pathlib import Path
from typing import IO

from cosim.errors import InputError
from cosim.results.atomic import draft_of
from cosim.results.layout import LOCK, OWN_FILES, PART_FOLDERS, PARTS, SUMMARY, read_summary

_DEFAULT_PARENT = Path("runs")


def choose_folder(out: str | Path | None, name: str, *, force: bool, resume: bool) -> Path:
    """Create and return the folder for a run, or say why it cannot be used.

    Without `out` it is the first free one of runs/NAME, runs/NAME-2, ...; to resume or to
    replace, it is the last of those that exists.
    """
    if force and resume:
        raise InputError("--force discards a run and --resume continues it: give only one.")
    folder = _DEFAULT_PARENT / name if out is None else Path(out).expanduser()
    try:
        if out is None:
            folder = _numbered(name, reuse=force or resume)
        check_folder(folder, force=force, resume=resume)
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(
            f"{folder}: cannot make the run folder ({error.strerror}). Give another with --out."
        ) from None
    if not os.access(folder, os.W_OK):
        raise InputError(f"{folder}: this folder is not writable. Give another with --out.")
    return folder.resolve()


def _numbered(name: str, reuse: bool) -> Path:
    _DEFAULT_PARENT.mkdir(exist_ok=True)
    last = _DEFAULT_PARENT / name
    for number in count(1):
        folder = _DEFAULT_PARENT / (name if number == 1 else f"{name}-{number}")
        if reuse and not folder.exists():
            break
        if not reuse:
            with suppress(FileExistsError):
                folder.mkdir()  # atomic, so runs that start together get a folder each
                return folder
        last = folder
    return last


def check_folder(folder: Path, *, force: bool, resume: bool) -> None:
    """Refuse a folder in which writing a run would lose something."""
    if not folder.exists():
        return
    if not folder.is_dir():
        raise InputError(f"{folder}: this is a file. Give --out a folder.")
    if read_summary(folder) is not None:
        if not (force or resume):
            raise InputError(
                f"{folder}: already holds a run. Add --force to replace it, --resume to continue"
                " an unfinished `cosim run`, or give another folder with --out."
            )
        return
    present = {path.name for path in folder.iterdir()} - {LOCK, draft_of(folder / SUMMARY).name}
    clashes = sorted(present & {*OWN_FILES, *PART_FOLDERS})
    if clashes:
        raise InputError(
            f"{folder}: is not a run folder, and a run would overwrite its {', '.join(clashes)}."
            " Give another folder with --out."
        )
    if present and not force:
        raise InputError(
            f"{folder}: is not empty and holds no run. Give another folder with --out, or add"
            " --force to write a run beside what is there."
        )


def clear_run(folder: Path) -> None:
    """Delete the files that a run writes, and nothing else."""
    for name in PART_FOLDERS:
        for part in [*(folder / name).glob(PARTS), *(folder / name).glob(f".{PARTS}.tmp")]:
            part.unlink()
        with suppress(OSError):
            (folder / name).rmdir()
    for name in OWN_FILES:
        if not (folder / name).is_dir():
            (folder / name).unlink(missing_ok=True)


@contextmanager
def folder_for_run(
    out: str | Path | None, name: str, *, force: bool, resume: bool
) -> Iterator[Path]:
    """As `choose_folder`, but a folder that was made for a run which never began is removed."""
    existed = out is not None and Path(out).expanduser().exists()
    folder = choose_folder(out, name, force=force, resume=resume)
    try:
        yield folder
    finally:
        release_if_unused(folder, keep=existed)


def release_if_unused(folder: Path, keep: bool = False) -> None:
    """Unlock a folder in which nothing was written and, unless it is to be kept, remove it."""
    with suppress(OSError, InputError):
        if {path.name for path in folder.iterdir()} <= {LOCK}:
            lock_folder(folder, patience=0).close()  # unless another run is starting here
            (folder / LOCK).unlink()
            if not keep:
                folder.rmdir()


def lock_folder(folder: Path, patience: float = 5.0) -> IO[bytes]:
    """Become the folder's only writer until the returned file is closed, or this process ends."""
    lock = (folder / LOCK).open("ab")
    give_up = time.monotonic() + patience  # an interrupted run may still be closing its files
    while True:
        try:
            if sys.platform == "win32":
                import msvcrt

                msvcrt.locking(lock.fileno(), msvcrt.LK_NBLCK, 1)
            else:
                import fcntl

                fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except (BlockingIOError, PermissionError):
            if time.monotonic() < give_up:
                time.sleep(0.05)
                continue
            lock.close()
            raise InputError(
                f"{folder}: another run is writing here. Stop it, or give another --out."
            ) from None
        except OSError:
            pass  # some network file systems have no locks
        return lock
