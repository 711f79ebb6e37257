"""Reading people's files, encoding their columns, and the example data."""

from transglmc.tables.dates import parse_dates
from transglmc.tables.encoder import TableEncoder
from transglmc.tables.preparing import PreparedData, prepare_data
from transglmc.tables.rand import RAND_OUTCOMES, load_rand
from transglmc.tables.reading import read_table
from transglmc.tables.writing import write_csv

__all__ = [
    "RAND_OUTCOMES",
    "PreparedData",
    "TableEncoder",
    "load_rand",
    "parse_dates",
    "prepare_data",
    "read_table",
    "write_csv",
]
