"""Delimited text: its encoding, its separator and its cells."""

import codecs
import csv
import io
import re
from collections import Counter
from collections.abc import Iterator
from itertools import islice

import pandas as pd
import pyarrow as pa
from pyarrow import csv as arrow_csv

from transglmc.tables.cells import TEXT
from transglmc.tables.header import HEAD_ROWS, find_header
from transglmc.tables.limits import check_width

_HEAD_BYTES = 2**22
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}


def to_utf8(raw: bytes, encoding: str | None) -> bytes:
    """Recode a file from the encoding that is given, marked or evident."""
    encoding = encoding or next((name for m, name in _MARKS.items() if raw.startswith(m)), None)
    even, odd = raw[:1000:2].count(0), raw[1:1000:2].count(0)
    if encoding is None and max(even, odd) > len(raw[:1000]) / 4:
        encoding = "utf-16-le" if odd > even else "utf-16-be"
    if encoding or not raw.isascii():
        try:
            raw = (raw.decode(encoding) if encoding else _decode_unmarked(raw)).encode()
        except (UnicodeError, LookupError) as error:
            raise ValueError(
                f"The file's encoding is not known ({error}). Save it as UTF-8, or pass encoding=."
            ) from error
    if b"\0" in raw:
        raise ValueError("The file is not text, or is damaged. Save it again as CSV or Excel.")
    return raw.removeprefix(codecs.BOM_UTF8).removesuffix(b"\x1a")


def is_unicode(raw: bytes) -> bool:
    """Tell whether a file has a byte-order mark, or is UTF-8 beyond ASCII."""
    whole = raw.decode(errors="ignore").encode() == raw
    return raw.startswith(tuple(_MARKS)) or (whole and not raw.isascii())


def _decode_unmarked(raw: bytes) -> str:
    try:
        return raw.decode()
    except UnicodeDecodeError:
        # Western text has lone accents. Long runs are another script; these pairs are UTF-8.
        if re.search(rb"[\x80-\xff]{4}|[\xc2\xc3][\x80-\xbf]", raw):
            raise UnicodeError("it is neither UTF-8 nor Windows-1252") from None
        return raw.decode("cp1252")


def _rows(data: bytes, separator: str, *, strict: bool = False) -> Iterator[list[str]]:
    lines = io.TextIOWrapper(io.BytesIO(data), encoding="utf-8", errors="ignore", newline="")
    reader = csv.reader(lines, delimiter=separator, skipinitialspace=True, strict=strict)
    start = 1
    try:
        for row in reader:
            yield [cell.strip() for cell in row]
            start = reader.line_num + 1
    except csv.Error as error:
        raise ValueError(f"Line {start} has a stray quotation mark ({error}).") from error


def _find_separator(head: bytes) -> str:
    """Choose the separator that cuts the most rows into the same number of cells."""
    if declared := re.match(rb'"?sep=(.)"?[\r\n]', head):
        return declared[1].decode()
    # Separators and line breaks inside a quoted cell are no evidence.
    head = re.sub(rb'(?<![^\t;|,\r\n])"[^"]*(?:""[^"]*)*"', b"cell", head)

    def agreement(separator: str) -> int:
        if separator.encode() not in head:
            return 0
        try:
            rows = [row for row in islice(_rows(head, separator), HEAD_ROWS) if any(row)]
        except ValueError:
            return 0
        width, count = (Counter(map(len, rows[::-1])).most_common(1) or [(0, 0)])[0]
        return count if width > 1 else 0

    scores = {separator: agreement(separator) for separator in "\t;|,"}
    return max(scores, key=scores.__getitem__) if any(scores.values()) else ","


def read_delimited(
    raw: bytes, encoding: str | None, separator: str | None, header_row: int | None
) -> tuple[pd.DataFrame, str]:
    """Give the cells as text, indexed by line from the header on, and the separator."""
    data = to_utf8(raw, encoding)
    separator = separator or _find_separator(data[:_HEAD_BYTES])
    head = list(islice(_rows(data[:_HEAD_BYTES], separator), HEAD_ROWS + (header_row or 0)))
    check_width(max(map(len, head), default=0))
    header = find_header(head, header_row)
    width = len(head[header])
    grid = _read_regular(data, separator, header, width)
    if grid is None:
        grid = _read_irregular(data, separator, header, width)
    grid.index = pd.RangeIndex(header + 1, header + 1 + len(grid), name="line")
    return grid, separator


def _read_regular(data: bytes, separator: str, header: int, width: int) -> pd.DataFrame | None:
    """Read quickly with Arrow, or give None if uneven rows or odd quoting need a closer look."""
    names = [str(i) for i in range(width)]
    try:
        grid = arrow_csv.read_csv(
            pa.BufferReader(data),
            arrow_csv.ReadOptions(
                column_names=names, skip_rows=header, block_size=2**24, use_threads=False
            ),
            arrow_csv.ParseOptions(
                delimiter=separator, newlines_in_values=True, ignore_empty_lines=False
            ),
            arrow_csv.ConvertOptions(column_types=dict.fromkeys(names, pa.large_string())),
        ).to_pandas(types_mapper=lambda _: TEXT)
    except pa.ArrowInvalid:
        return None
    if b'"' in data and (
        data.count(b'"') % 2 or any(grid[i].str.contains('^ +"|[\r\n]').any() for i in grid)
    ):
        return None
    return grid


def _read_irregular(data: bytes, separator: str, header: int, width: int) -> pd.DataFrame:
    rows = list(islice(_rows(data, separator, strict=True), header, None))
    for line, row in enumerate(rows, start=header + 1):
        if any(row[width:]) or (any(row) and len(row) < width):
            raise ValueError(
                f"Line {line} has {len(row)} cells, but the header on line {header + 1} has "
                f"{width}. Correct or delete the line, or pass separator= or header_row=."
            )
        row[:] = row[:width] if any(row) else [""] * width
    return pd.DataFrame(rows, dtype=TEXT)
