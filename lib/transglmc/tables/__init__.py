"""Reading people's files, encoding their columns, and the example data."""

from transglmc.tables.dates import parse_dates
from transglmc.tables.rand import RAND_OUTCOMES, load_rand
from transglmc.tables.reading import read_table

__all__ = ["RAND_OUTCOMES", "load_rand", "parse_dates", "read_table"]
