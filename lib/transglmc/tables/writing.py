"""Writing files whole or not at all, and CSV that a spreadsheet never runs as formulas."""

import csv
import os
import re
import shutil
import tempfile
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from os import PathLike
from pathlib import Path

import numpy as np
import pandas as pd

from transglmc._checks import as_pandas


def write_csv(table: pd.DataFrame, path: str | PathLike[str]) -> None:
    """Write a table for a spreadsheet, so that text such as ``=1+1`` stays text.

    Text that starts with ``=``, ``+``, ``-`` or ``@`` gets an apostrophe in front, unless it
    is a number. The file is UTF-8 with the byte-order mark that Excel needs.

    Parameters
    ----------
    table : pandas.DataFrame
        Its index is written too, unless that is unnamed integers.
    path : str or path
        The file to write or replace.
    """
    table = as_pandas(table)
    if any(table.index.names) or table.index.dtype.kind not in "iu":
        table = table.reset_index(allow_duplicates=True)
    cells = np.vectorize(_defuse, otypes=[object])(table.astype(object).to_numpy())
    safe = pd.DataFrame(cells, columns=table.columns, dtype=object).rename(columns=_defuse)
    content = safe.to_csv(index=False, quoting=csv.QUOTE_NONNUMERIC, lineterminator="\r\n")
    write_atomically(path, content.encode("utf-8-sig"))


def write_atomically(path: str | PathLike[str], content: bytes) -> None:
    """Write a file so that a reader sees all of it, or what was there before."""
    path = Path(path).expanduser().resolve()
    if not path.parent.is_dir():
        raise FileNotFoundError(f"There is no folder {str(path.parent)!r} for {path.name!r}.")
    draft = path.parent / f"{uuid.uuid4().hex}.tmp"
    try:
        with draft.open("wb") as file:
            if path.is_file():
                shutil.copymode(path, draft)
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)


@contextmanager
def writing_together(folder: Path) -> Iterator[Path]:
    """Yield a place for files, which replace those in ``folder`` only once all are written."""
    folder.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(prefix=".draft-", dir=folder) as name:
        yield (draft := Path(name))
        for file in draft.iterdir():
            if (folder / file.name).is_dir():
                raise IsADirectoryError(f"{folder / file.name} is a folder. Move it away.")
            if (folder / file.name).exists():
                shutil.copymode(folder / file.name, file)
        try:
            _move_all(draft, folder)
        except KeyboardInterrupt:  # or old and new files would be left side by side
            _move_all(draft, folder)
            raise


def _move_all(source: Path, folder: Path) -> None:
    for file in list(source.iterdir()):
        file.replace(folder / file.name)


def _defuse(cell: object) -> object:
    if isinstance(cell, str) and cell.lstrip().startswith(tuple("=+-@＝＋－＠")):
        return cell if re.fullmatch(r"-\d+([.,]\d+)?", cell) else f"'{cell}"
    return cell
