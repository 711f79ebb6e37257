"""Measure how often 95% confidence intervals hold the true slopes, on synthetic data.

Usage: python benchmarks/interval_coverage.py [--draws 50] [--first-seed 5000] [--method NAME]
       [--only WORD]

Seeds below 5000 are for tuning, such as of the warnings' thresholds.
"""

import argparse
import warnings
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.signal import lfilter

import transglmc as tg
from transglmc.families import get_family
from transglmc.studies.methods import ALL_METHODS
from transglmc.studies.simulation import draw_outcome

SIGNAL = {"binomial": 0.5, "gaussian": 0.5, "poisson": 0.2}


@dataclass(frozen=True)
class Case:
    """Slopes as in `transglmc.simulate`; half of the sites are in the target's cluster."""

    name: str
    families: tuple[str, ...] = tuple(SIGNAL)
    sources: int = 7
    rows: int = 400
    target_rows: int = 400
    columns: int = 60
    strength: float = 1.0  # multiplies SIGNAL
    unlike: bool = False  # every source then has half of its slopes elsewhere
    intercept: float = 0.0
    target_correlation: float = 0.5  # between neighbouring columns; the sources' is 0.5
    target_spread: float = 1.0  # multiplies and divides the target's columns in turn
    target_mean: float = 0.0
    prevalence: float | None = None  # makes the columns 0/1
    scatter: float = 0.0  # the SD of a normal shift in each site's first ten slopes, over SIGNAL
    frailty: float = 0.0  # the variance of a gamma factor in each Poisson mean


CASES = [
    Case("Base"),
    Case("Overdispersed counts", ("poisson",), frailty=1.0),
    Case("0/1 columns, 5% ones", ("binomial",), prevalence=0.05, intercept=-2.0),
    Case("Rare events", ("binomial",), intercept=-4.0),
    Case("Very rare events", ("binomial", "poisson"), intercept=-6.0),
    Case("3 sites of 100 rows, 300 columns", sources=2, rows=100, target_rows=100, columns=300),
    Case("Other means and spreads", target_mean=0.2, target_spread=2.0),
    Case("Other correlations", target_correlation=-0.5),
    Case("Unlike sources, doubled slopes", ("binomial",), unlike=True, strength=2.0),
    Case("Unlike sources, 40 rows", unlike=True, target_rows=40),
    Case(
        "Unlike, other correlations, 100 rows",
        unlike=True,
        target_rows=100,
        target_correlation=-0.5,
    ),
    Case("Unlike, other spreads, 100 rows", unlike=True, target_rows=100, target_spread=2.0),
    Case("20 scattered sites", sources=19, rows=150, target_rows=150, columns=20, scatter=0.4),
]


def one_draw(case: Case, family: str, method: str, seed: int) -> dict[str, float]:
    rng = np.random.default_rng([seed, 1])
    coef = tg.simulate(
        0 if case.unlike else (case.sources + 1) // 2,
        d1=10 if case.unlike else 4,
        K=case.sources,
        n=1,
        p=case.columns + 1,
        s=10,
        signal=SIGNAL[family] * case.strength,
        random_state=seed,
    ).coef
    if case.scatter:
        coef[:, :10] += rng.normal(0, case.scatter * SIGNAL[family], (len(coef), 10))
    blocks = []
    for site, rows in enumerate([case.target_rows] + [case.rows] * case.sources):
        rho = 0.5 if site else case.target_correlation
        noise = rng.normal(size=(rows, case.columns))
        noise[:, 1:] *= np.sqrt(1 - rho**2)
        blocks.append(lfilter([1], [1, -rho], noise))
    blocks[0] = blocks[0] * case.target_spread ** ((-1) ** np.arange(case.columns))
    blocks[0] += case.target_mean
    X, sites = np.vstack(blocks), np.repeat(np.arange(len(blocks)), list(map(len, blocks)))
    if case.prevalence:
        X = 1.0 * (np.quantile(X, 1 - case.prevalence) < X)
    eta = case.intercept + np.sum(X * coef[sites], axis=1)
    if case.frailty:
        eta += np.log(rng.gamma(1 / case.frailty, case.frailty, len(eta)))
    y = draw_outcome(rng, eta, family)

    model = ALL_METHODS[method](target=0, family=family, random_state=seed, progress=False)
    with warnings.catch_warnings(action="ignore", category=tg.FewEventsWarning):
        model.fit(X, y, sites=sites)
    with warnings.catch_warnings(record=True, action="always") as caught:
        table = model.confidence_intervals(X, y, sites=sites)
    covered = (table["lower"] <= coef[0]) & (coef[0] <= table["upper"])
    risks = np.nan
    if isinstance(model, tg.MultiSiteGLM) and not case.frailty:
        means = model.confidence_intervals(X, y, sites=sites, at=X[sites == 0])
        truth = get_family(family).mean(eta[sites == 0])
        risks = 100 * np.mean((means["lower"] <= truth) & (truth <= means["upper"]))
    return {
        "means": risks,
        "events": model.sites_["events"][0],
        "all": 100 * covered.mean(),
        "nonzero": 100 * covered[coef[0] != 0].mean(),
        "warned": 100 * bool(caught),
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--draws", type=int, default=50)
    parser.add_argument("--first-seed", type=int, default=5000)
    parser.add_argument("--method", choices=ALL_METHODS, default="Trans-GLMC-Score")
    parser.add_argument("--only", default="", help="run the cases with this in their name")
    given = parser.parse_args()
    seeds = range(given.first_seed, given.first_seed + given.draws)
    print("| Case | Family | Events | All (%) | Nonzero (%) | Means (%) | Warned (%) |")
    print("|---" * 7 + "|")
    for case in (case for case in CASES if given.only in case.name):
        for family in case.families:
            draws = pd.DataFrame(one_draw(case, family, given.method, seed) for seed in seeds)
            mean, error = draws.mean(), draws.sem()
            events = "" if family == "gaussian" else f"{mean['events']:.0f}"
            cells = [
                f"{mean[name]:.1f} ± {error[name]:.1f}" for name in ("all", "nonzero", "means")
            ]
            cells = [case.name, family, events, *cells, f"{mean['warned']:.0f}"]
            print("|", " | ".join(cells), "|", flush=True)


if __name__ == "__main__":
    main()
