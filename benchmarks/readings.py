"""Try other readings of Trans-GLMC on the paper's synthetic design. An interrupted run resumes.

python benchmarks/readings.py [--n-jobs N] [--folder CHECKPOINTS]

Writes data/results/readings.csv.gz. No other study shares a seed with this one.
"""

import argparse
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np

import transglmc as tg
from transglmc.studies.runner import run_tasks

DRAWS, SEED = 50, 1224
SIZES = 0, 2, 4, 6, 10, 14, 18, 20
READINGS: dict[str, dict[str, Any]] = {
    "Trans-GLMC": {},
    "Merge alone": {"merging": "alone"},
    "Always the step": {"cluster_step": "always"},
    "Both": {"merging": "alone", "cluster_step": "always"},
}


def one_draw(task: dict[str, int]) -> list[dict[str, Any]]:
    """Return the error of Trans-GLM and of each reading, under both rules for λ."""
    draw = tg.simulate(task["cluster_sources"], task["d1"], 1, random_state=task["seed"])
    options = {"target": 0, "random_state": task["seed"], "progress": False}
    models = {}
    for rule in "1se", "min":
        models[rule, "Trans-GLM"] = tg.TransGLM(rule=rule, **options)
        for name, reading in READINGS.items():
            models[rule, name] = tg.TransGLMC(rule=rule, **reading, **options)
        # No group of 22 can form among 21 sites, so all are noise, and the cluster is everyone.
        models[rule, "No clustering"] = tg.TransGLMC(
            rule=rule, min_cluster_size=22, cluster_step="always", **options
        )
    tg.fit_together(list(models.values()), draw.X, draw.y, sites=draw.sites)
    return [
        {"rule": rule, "method": method, "error": draw.error(model)}
        for (rule, method), model in models.items()
    ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--n-jobs", type=int, default=-1)
    parser.add_argument("--folder", default="output/checkpoints")
    options = parser.parse_args()
    tasks = []
    for draw, d1, size in product(range(DRAWS), (10, 20), SIZES):
        seed = int(np.random.SeedSequence([SEED, d1, size, draw]).generate_state(1)[0])
        tasks.append({"d1": d1, "cluster_sources": size, "seed": seed})
    table = run_tasks(one_draw, tasks, folder=options.folder, n_jobs=options.n_jobs)
    table.round(4).to_csv(Path(__file__).parents[1] / "data/results/readings.csv.gz", index=False)


if __name__ == "__main__":
    main()
