"""Files that are not plain text: compressed, Excel, Parquet, Stata and SAS."""

import gzip
import io
import zlib
from pathlib import Path

import pandas as pd
from pyarrow import parquet

from transglmc.tables.cells import as_text
from transglmc.tables.header import HEAD_ROWS, find_header
from transglmc.tables.limits import MAX_BYTES, check_limit, check_width

EXCEL_MARKS = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")


def read_bytes(path: Path) -> bytes:
    """Give a file's content, unpacked if it is gzip."""
    advice = "Split the file, or save it as Parquet."
    check_limit(path.stat().st_size, MAX_BYTES, "bytes", advice)
    raw = path.read_bytes()
    if not raw.startswith(b"\x1f\x8b"):
        return raw
    try:
        with gzip.open(io.BytesIO(raw)) as stream:  # measure first, keeping nothing
            check_limit(stream.seek(MAX_BYTES + 1), MAX_BYTES, "bytes once unpacked", advice)
        return gzip.decompress(raw)
    except (OSError, EOFError, zlib.error) as error:
        raise _damaged("gzip", error) from error


def read_excel(raw: bytes, sheet: str | None, header_row: int | None) -> pd.DataFrame:
    """Give a sheet's cells as text, indexed by row number from the header on."""
    if not raw.startswith(b"PK"):
        raise ValueError("The workbook is an old .xls file, or has a password. Save it as .xlsx.")
    try:
        sheets = pd.read_excel(
            io.BytesIO(raw),
            engine="openpyxl",
            sheet_name=None,
            header=None,
            dtype=object,
            na_filter=False,
        )
    except Exception as error:  # damage shows as zip, XML and key errors
        raise _damaged("Excel", error) from error
    filled = [name for name, cells in sheets.items() if cells.size]
    if not filled:
        raise ValueError("The file is empty.")
    if sheet not in filled and (sheet is not None or len(filled) > 1):
        raise ValueError(f"The workbook has data on the sheets {filled}. Pass one as sheet=.")
    grid = sheets[sheet or filled[0]].apply(as_text).fillna("")
    grid.index = pd.RangeIndex(1, len(grid) + 1, name="line")
    head = grid.head(HEAD_ROWS + (header_row or 0)).to_numpy().tolist()
    return grid.iloc[find_header(head, header_row) :]


def read_typed(raw: bytes, name: str, encoding: str | None) -> pd.DataFrame | None:
    """Read a format that stores each column's type, or give None if the file is not one."""
    source = io.BytesIO(raw)
    suffix = Path(name.lower().removesuffix(".gz")).suffix
    try:
        if suffix == ".parquet" or raw[:5] == b"PAR1\x15":
            file = parquet.ParquetFile(source)
            check_width(file.metadata.num_columns)
            table = file.read().to_pandas(date_as_object=False)
            return table.reset_index(drop=not any(table.index.names))
        if suffix == ".dta" or raw.startswith(b"<stata_dta>"):
            return pd.read_stata(source)
        if suffix in (".sas7bdat", ".xpt"):
            return _read_sas(source, "xport" if suffix == ".xpt" else "sas7bdat", encoding)
    except Exception as error:  # each reader has its own errors
        raise _damaged(suffix[1:] or "a table", error) from error
    return None


def _read_sas(source: io.BytesIO, kind: str, encoding: str | None) -> pd.DataFrame:
    if kind == "sas7bdat":
        return pd.read_sas(source, format=kind, encoding=encoding or "infer")
    table = pd.read_sas(source, format=kind, encoding=encoding or "cp1252")
    return table.replace(16.0**-65, 0.0)  # pandas reads a transport file's zero as 16^-65


def _damaged(kind: str, error: Exception) -> ValueError:
    return ValueError(f"The file could not be read as {kind}: {error}")
