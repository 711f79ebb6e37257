"""`TransGLMCScore` on the designs of ``scenarios``, beside the estimators it must match."""

from collections.abc import Callable
from functools import partial
from typing import Any

import pandas as pd

from transglmc.estimators.fitting import fit_together
from transglmc.studies import scenarios
from transglmc.studies.runner import run_tasks
from transglmc.studies.simulation import Simulation, simulate
from transglmc.studies.simulation_study import KNOWN_CLUSTER, make_estimator

FIRST_SEED = 20_000  # the estimator's constants were chosen on seeds below this
SCORE, SCORE_GIVEN = "Trans-GLMC-Score", "Trans-GLMC-Score, known cluster"


def _large_sites(n: int, random_state: int) -> Simulation:
    """Draw the paper's design with ``n`` rows a site, going through six cells in turn."""
    sources, d2 = (2, 10, 20)[random_state % 3], (1, 3)[random_state % 2]
    return simulate(sources, d2=d2, n=n, random_state=random_state)


_RIVALS, _ORACLES = ("Target-only", "Trans-GLMC"), (KNOWN_CLUSTER, SCORE_GIVEN)
SCENARIOS: dict[str, tuple[Callable[[int], Simulation], int, tuple[str, ...]]] = {
    "Shared slopes": (scenarios.shared_slopes, 100, ()),
    "Shared slopes, rare events": (scenarios.shared_slopes_rare, 50, ()),
    "Three clusters": (scenarios.several_clusters, 40, _RIVALS),
    "Opposite sources": (scenarios.opposite_sources, 40, _RIVALS),
    "Unrelated sources": (scenarios.unrelated_sources, 40, _RIVALS),
    "1,500 rows a site": (partial(_large_sites, 1500), 24, _ORACLES),
    "5,000 rows a site": (partial(_large_sites, 5000), 12, _ORACLES),
}


def score_scenario(task: dict[str, Any]) -> list[dict[str, Any]]:
    """Fit one draw, given by its ``scenario`` and ``seed``, and perhaps ``only`` one method."""
    generate, _, others = SCENARIOS[task["scenario"]]
    draw, models = generate(task["seed"]), {}
    for method in [task["only"]] if "only" in task else [SCORE, *others]:
        given = {"cluster": draw.target_cluster} if method == SCORE_GIVEN else {}
        models[method] = make_estimator(
            SCORE if given else method, draw, random_state=task["seed"], **given
        )
    fit_together(list(models.values()), draw.X, draw.y, sites=draw.sites)
    return [
        {
            "method": method,
            "error": draw.error(model),
            "exact": getattr(model, "cluster_", None) == draw.target_cluster,
        }
        for method, model in models.items()
    ]


def run_scenarios(*, only: str | None = None, **runner: Any) -> pd.DataFrame:
    """Return each method's error on each draw, and whether it had the target's exact cluster.

    With ``only``, that one method is fitted to every scenario's draws instead.
    """
    tasks = [
        {"scenario": name, "seed": FIRST_SEED + draw} | ({"only": only} if only else {})
        for name, (_, draws, _) in SCENARIOS.items()
        for draw in range(draws)
    ]
    return run_tasks(score_scenario, tasks, **runner).drop(columns="only", errors="ignore")
