"""Finding the row of column names, below any title."""

from transglmc.tables.cells import is_number

HEAD_ROWS = 100


def find_header(rows: list[list[str]], header_row: int | None) -> int:
    """Give the position of the header among a file's first rows, whose cells are trimmed."""
    filled = {at: {i for i, cell in enumerate(row) if cell} for at, row in enumerate(rows)}
    filled = {at: cells for at, cells in filled.items() if cells}
    if not filled:
        raise ValueError("The file is empty.")
    if header_row is not None:
        if header_row - 1 not in filled:
            raise ValueError(f"header_row={header_row} is not a filled row near the file's top.")
        return header_row - 1

    sizes = sorted(len(cells) for cells in filled.values())
    # A title is much shorter than a typical row, or than the widest of a few rows.
    typical = sizes[len(sizes) * 3 // 4]
    wide = [at for at, cells in filled.items() if 2 * len(cells) > typical]
    for at, below in zip(wide, wide[1:], strict=False):
        set_apart = at + 1 not in filled or any(_digits(rows[later]) for later in wide[2:])
        if not (len(filled[at]) < len(filled[below]) and not _digits(rows[below]) and set_apart):
            break
        if at + 1 in filled and min(filled[below] - filled[at]) < max(filled[at]):
            break  # a header with a name missing, as R and pandas write for row labels
    else:
        at = wide[-1]

    numbers = [cell for cell in rows[at] if is_number(cell)]
    if 2 * len(numbers) >= len(filled[at]) or (numbers and at != min(filled)):
        raise ValueError(
            f"Line {at + 1} should name the columns, but holds the number {numbers[0]!r}. Add a "
            "row of names, or pass header_row= with the number of the line that has them."
        )
    return at


def _digits(row: list[str]) -> bool:
    return any(cell[:1].isdigit() or is_number(cell) for cell in row)
