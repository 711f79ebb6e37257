"""The real multi-site tables, their splits and their score. data/README.md lists the tables.

A folder of them has NAME.parquet, with the columns site and y, and index.csv with name and family.
"""

from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

from transglmc.families import get_family

SEEDS = range(10, 15)  # those below were for tuning
TRAIN_ROWS, TEST_ROWS = 300, 1500  # at most, of each site


class Rows(NamedTuple):
    X: np.ndarray
    y: np.ndarray
    sites: np.ndarray

    def where(self, kept: np.ndarray) -> "Rows":
        return Rows(*(part[kept] for part in self))


def tables(folder: Path) -> Iterator[tuple[str, str, pd.DataFrame]]:
    """Yield each table, after its name and family."""
    for entry in pd.read_csv(folder / "index.csv").itertuples():
        yield entry.name, entry.family, pd.read_parquet(folder / f"{entry.name}.parquet")


def split_table(table: pd.DataFrame, seed: int) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Train on 300 rows of each site, or 70% if that is fewer, and test on up to 1,500 others."""
    shuffled, training, test = _shuffled(table, seed)
    return shuffled[training], shuffled[test]


def _shuffled(table: pd.DataFrame, seed: int) -> tuple[pd.DataFrame, np.ndarray, np.ndarray]:
    shuffled = table.take(np.random.default_rng(seed).permutation(len(table)))
    by_site = shuffled["y"].groupby(shuffled["site"].to_numpy(str))
    rank = by_site.cumcount().to_numpy()
    training = (rank < TRAIN_ROWS) & (rank < 0.7 * by_site.transform("size").to_numpy())
    return shuffled, training, ~training & (rank < TRAIN_ROWS + TEST_ROWS)


def split(table: pd.DataFrame, seed: int) -> tuple[Rows, Rows]:
    """Give the same rows as numbers. Gaps get the training median."""
    shuffled, training, test = _shuffled(table, seed)
    sites, y = shuffled.pop("site").to_numpy(str), shuffled.pop("y").to_numpy(float)
    X = pd.get_dummies(shuffled, drop_first=True).astype(float)
    X = X.fillna(X[training].median())
    rows = Rows(X.loc[:, X[training].std() > 0].to_numpy(), y, sites)
    return rows.where(training), rows.where(test)


def score(family: str, test: Rows, mean: np.ndarray) -> float:
    """Return the mean over sites of each site's mean deviance."""
    kind = get_family(family)
    mean = np.clip(mean, 1e-12, 1 - 1e-12) if kind.has_classes else mean
    return pd.Series(kind.deviance(test.y, kind.link(mean))).groupby(test.sites).mean().mean()
