"""Files that are not plain text: archives, workbooks and Parquet."""

import base64
import bz2
import gzip
import io
import lzma
import re
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path, PurePosixPath
from typing import IO, Any

import pandas as pd
import pyarrow as pa
from pyarrow import parquet
from python_calamine import CalamineWorkbook

from transglmc._checks import listing
from transglmc.tables.cells import as_text, is_number
from transglmc.tables.limits import MAX_BYTES, MAX_CELLS, TooLarge, check_limit, check_width

_ZIP = b"PK\x03\x04"
WORKBOOK_MARKS = (_ZIP, b"\xd0\xcf\x11\xe0")
_PACKERS: dict[bytes, Any] = {rb"\x1f\x8b": gzip, rb"BZh\d1AY": bz2, rb"\xfd7zXZ": lzma}
_SPLIT = "Split the file, or save it as Parquet."


@contextmanager
def reading_as(kind: str) -> Iterator[None]:
    """Turn a library's errors, of whatever class, into one that names the format."""
    try:
        yield
    except TooLarge:
        raise
    except Exception as error:
        raise ValueError(f"The file could not be read as {kind}: {error}") from error


def read_bytes(path: Path) -> bytes:
    """Give a file's content, unpacked if it is compressed or the only file of a zip archive."""
    check_limit(path.stat().st_size, MAX_BYTES, "bytes", _SPLIT)
    raw = path.read_bytes()
    for _ in range(3):  # such as a workbook in an archive that was then gzipped
        if packer := next((p for mark, p in _PACKERS.items() if re.match(mark, raw)), None):
            with reading_as(packer.__name__), packer.open(io.BytesIO(raw)) as stream:
                raw = _measured(stream)
        elif raw.startswith(_ZIP):
            with reading_as("a zip archive or workbook"):
                if (member := _only_member(zipfile.ZipFile(io.BytesIO(raw)))) is None:
                    return raw
                raw = member
        else:
            return raw
    raise ValueError("The file has archives within archives. Unpack it first.")


def _measured(stream: IO[bytes]) -> bytes:
    check_limit(stream.seek(MAX_BYTES + 1), MAX_BYTES, "bytes once unpacked", _SPLIT)
    stream.seek(0)
    return stream.read()


def _only_member(archive: zipfile.ZipFile) -> bytes | None:
    """Unpack an archive of one file. Give None for a workbook, which is an archive too."""
    members = [member for member in archive.infolist() if not member.is_dir()]
    check_limit(sum(m.file_size for m in members), MAX_BYTES, "bytes once unpacked", _SPLIT)
    names = [member.filename for member in members]
    if "[Content_Types].xml" in names or "mimetype" in names:
        if broken := archive.testzip():  # which also finds a part larger than it claims to be
            raise ValueError(f"its part {broken!r} is damaged.")
        return None
    names = [name for name in names if not PurePosixPath(name).name.startswith(".")]
    if len(names) != 1:
        raise ValueError(f"it holds {listing(names)}. Unpack it, and give the file with the table.")
    with archive.open(names[0]) as member:
        return member.read(archive.getinfo(names[0]).file_size)


def read_sheets(raw: bytes, sheet: str | None) -> dict[str, pd.DataFrame]:
    """Give the typed cells of one sheet, or of all that have any, indexed by row number."""
    with reading_as("a workbook"):
        book = CalamineWorkbook.from_filelike(io.BytesIO(raw))
        grids = {}
        for name in [sheet] if sheet in book.sheet_names else book.sheet_names:
            if (cells := book.get_sheet_by_name(name)).start is not None:
                lines = pd.RangeIndex(cells.height, name="line") + cells.start[0] + 1
                grids[name] = pd.DataFrame(cells.to_python(), lines, dtype=object)
    if not grids:
        raise ValueError("The file is empty." if sheet is None else f"Sheet {sheet!r} is empty.")
    return grids


def read_parquet(raw: bytes) -> pd.DataFrame:
    """Read a Parquet file. Categories that look like numbers stay categories."""
    with reading_as("Parquet"):
        file = parquet.ParquetFile(io.BytesIO(raw))
        check_width(width := file.metadata.num_columns)
        check_limit(file.metadata.num_rows * width, MAX_CELLS, "cells", "Split the file.")
        table = (arrow := file.read()).to_pandas(date_as_object=False)
        for name in [name for name in table.select_dtypes("float") if name in arrow.column_names]:
            if pa.types.is_integer(arrow[name].type) and table[name].abs().max() >= 2**53:
                table[name] = arrow[name].cast(pa.string()).to_pandas().array  # a gap made floats
        table = table.reset_index(drop=not any(table.index.names))
        # Arrow restores only categories of text, but its writer's schema names them all.
        schema = base64.b64decode((file.metadata.metadata or {}).get(b"ARROW:schema", b""))
        for field in pa.ipc.read_schema(pa.py_buffer(schema)) if schema else ():
            if pa.types.is_dictionary(field.type) and field.name in table:
                text = as_text(table[field.name])
                coded = any(map(is_number, text.dropna().unique()))
                table[field.name] = text.astype("category") if coded else text
    return table
