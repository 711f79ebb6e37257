"""The tables that ship with the package: the paper's, and this project's stored runs."""

from pathlib import Path

import pandas as pd

__all__ = ["map_table", "published", "results"]


def published(name: str) -> pd.DataFrame:
    """Return a table of Yin et al. (2026), arXiv:2606.05258.

    Parameters
    ----------
    name : {"simulation_mse", "chime_facilities", "chime_metrics", "chime_risk_factors"}
        Which table.

    Returns
    -------
    DataFrame

    Examples
    --------
    >>> len(published("chime_facilities"))
    27
    """
    return _read("published", name)


def results(name: str) -> pd.DataFrame:
    """Return the stored results of one of this project's long runs.

    Parameters
    ----------
    name : str
        The name of a file in ``data/results``, without ``.csv`` or ``.csv.gz``.

    Returns
    -------
    DataFrame
    """
    return _read("results", name)


def map_table(name: str) -> pd.DataFrame:
    """Return a table for the map of Connecticut, in degrees of longitude and latitude.

    Parameters
    ----------
    name : {"counties", "towns"}
        The US Census Bureau's county outlines, or the town of each published facility. The towns'
        coordinates are from GeoNames (CC BY 4.0), which a map must credit.

    Returns
    -------
    DataFrame
    """
    return _read("map", name)


def _read(kind: str, name: str) -> pd.DataFrame:
    # A wheel holds the tables beside this file; a checkout, in its top-level data folder.
    here = Path(__file__).resolve().parent
    folder = here / kind if (here / kind).is_dir() else here.parents[2] / "data" / kind
    files = {
        path.name.removesuffix(suffix): path
        for suffix in (".csv.gz", ".csv")
        for path in folder.glob(f"*{suffix}")
    }
    if name not in files:
        raise ValueError(f"There is no table {name!r} in data/{kind}. It has: {sorted(files)}.")
    return pd.read_csv(files[name])
