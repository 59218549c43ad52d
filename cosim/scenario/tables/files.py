"""Which kind of file holds a table, whatever its name says."""

import csv
import gzip
import io
import zipfile
import zlib
from collections.abc import Collection
from dataclasses import replace
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from cosim.errors import InputError
from cosim.scenario.sizes import MAX_TABLE_BYTES
from cosim.scenario.tables.delimited import read_delimited
from cosim.scenario.tables.table import Table, check_size
from cosim.scenario.tables.workbook import sheet_text
from cosim.scenario.text import decode, is_unicode, read_bytes

_ZIP, _GZIP, _OLD_WORKBOOK = b"PK\x03\x04", b"\x1f\x8b", b"\xd0\xcf\x11\xe0"


def read_table(
    path: Path,
    expect: Collection[str] = (),
    decimal: str | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
) -> Table:
    """The table in a file. `expect` has likely column names, to tell the header from a title."""
    table = parse_table(path, unpacked(path), expect, decimal, encoding, sheet)
    for line, problem in table.overlong.items():
        raise InputError(f"{path}, row {line}: {problem}.")
    return table


def unpacked(path: Path) -> bytes:
    """A file's bytes, or those of the one file that it holds as an archive."""
    data = read_bytes(path, MAX_TABLE_BYTES)
    try:
        if data.startswith(_GZIP):
            data = gzip.GzipFile(fileobj=io.BytesIO(data)).read(MAX_TABLE_BYTES + 1)
        elif data.startswith(_ZIP):
            data = _unzipped(path, data)
    except (zipfile.BadZipFile, zlib.error, OSError, EOFError, RuntimeError) as error:
        raise InputError(
            f"{path}: the workbook or archive cannot be opened ({error}). Save the sheet as CSV."
        ) from None
    _check_unpacked_size(path, len(data))
    return data


def _unzipped(path: Path, data: bytes) -> bytes:
    archive = zipfile.ZipFile(io.BytesIO(data))
    files = [f for f in archive.infolist() if not f.is_dir() and "__MACOSX" not in f.filename]
    _check_unpacked_size(path, sum(file.file_size for file in files))
    if "xl/workbook.xml" in archive.namelist():
        return data
    if len(files) != 1:
        raise InputError(
            f"{path}: this is neither an .xlsx workbook nor an archive of one file. "
            "Unpack the file that you need, or save the sheet as .xlsx or CSV."
        )
    return archive.read(files[0])


def _check_unpacked_size(path: Path, size: int) -> None:
    if size > MAX_TABLE_BYTES:
        raise InputError(
            f"{path}: unpacked, the file passes the limit of {MAX_TABLE_BYTES / 1e6:,.0f} MB. "
            "Cut it down to what the run needs."
        )


def parse_table(
    path: Path,
    data: bytes,
    expect: Collection[str],
    decimal: str | None,
    encoding: str | None,
    sheet: str | None,
) -> Table:
    """As `read_table`, but a row with too many cells is kept, and named in `Table.overlong`."""
    if sheet and not data.startswith(_ZIP):
        raise InputError(f"{path}: this is not an .xlsx workbook. Leave out sheet.")
    if data.startswith(_OLD_WORKBOOK):
        raise InputError(f"{path}: this is an .xls or a locked workbook. Save it as .xlsx or CSV.")
    try:
        if data.startswith(b"PAR1"):
            table = _read_parquet(path, data)
        elif data.startswith(_ZIP):
            table = read_delimited(path, sheet_text(path, data, sheet), expect, decimal, "\t")
        else:
            table = read_delimited(path, decode(data, path, encoding), expect, decimal)
            table = replace(table, encoding_guessed=not (encoding or is_unicode(data)))
    except csv.Error as error:
        raise InputError(f"{path}: this is not a table ({error}). Save it as CSV.") from None
    if not len(table):
        raise InputError(f"{path}: the file has no rows of data.")
    return table


def _read_parquet(path: Path, data: bytes) -> Table:
    from pyarrow import parquet

    try:
        file = parquet.ParquetFile(pa.BufferReader(data))
        check_size(path, file.metadata.num_rows, file.metadata.num_columns)
        table = file.read(use_threads=False)
    except (pa.ArrowException, OSError) as error:
        if isinstance(error, MemoryError):
            raise
        raise InputError(
            f"{path}: the Parquet file is damaged ({error}). Write it again."
        ) from None
    cells = []
    for column in table.columns:
        is_text = column.type in (pa.large_string(), pa.string_view(), pa.string())
        if is_text or pa.types.is_dictionary(column.type):
            column = pc.utf8_trim_whitespace(column.cast(pa.string())).fill_null("")
        cells.append(column.combine_chunks())
    names = tuple(name.strip() for name in table.column_names)
    return Table(path, names, tuple(cells), np.arange(1, table.num_rows + 1, dtype=np.int32))
