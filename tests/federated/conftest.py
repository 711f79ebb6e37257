"""Synthetic sites, and a study run to its end."""

import numpy as np
import pandas as pd
import pytest

from transglmc import federated
from transglmc.families import get_family


@pytest.fixture
def make_sites():
    def make(family="binomial", rows=240, level=-0.5):
        rng, sites = np.random.default_rng(3), {}
        for k, name in enumerate(["East", "North", "South"]):
            table = pd.DataFrame({"age": rng.normal(60 + 3 * k, 10, rows)})
            table["dose"] = np.where(rng.random(rows) < 0.1, np.nan, rng.integers(0, 6, rows))
            table["ward"] = rng.choice(["A", "B", "C"][: 2 + (k > 0)], rows)
            eta = level + (table.age - 60) / 20 + (0.6 - 0.5 * k) * (table.ward == "B")
            kind = get_family(family)
            sites[name] = table.assign(died=kind.draw(rng, kind.mean(eta.to_numpy())))
        return sites

    return make


@pytest.fixture
def study(tmp_path):
    """Start a study in tmp_path, and run it until it ends or round ``until`` opens."""

    def run(sites, until=None, limits=None, folder=tmp_path, **plan):
        if not (folder / "request-01.json").exists():
            predictors = list(sites["East"].columns.drop(["died", "days"], errors="ignore"))
            federated.start(
                folder, outcome="died", predictors=predictors, sites=list(sites), **plan
            )
        state = federated.status(folder)
        while not state.finished and state.round != until:
            for site in state.waiting:
                federated.answer(folder, sites[site], site=site, limits=limits)
            state = federated.advance(folder)
        return state

    return run
