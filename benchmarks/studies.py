"""Make the stored synthetic studies in data/results/. An interrupted run resumes.

python benchmarks/studies.py simulation|scenarios [--part lasso|multi-site] [--n-jobs N]
                             [--folder CHECKPOINTS]

A part replaces its own rows of the stored table, and keeps the other's.
"""

import argparse
from functools import partial
from pathlib import Path

import pandas as pd

from transglmc.studies.scenario_study import run_scenarios
from transglmc.studies.simulation_study import run_simulation

OURS = "Multi-site"
STUDIES = {
    "simulation": (run_simulation, {"methods": {"min": [OURS]}}, "simulation.csv.gz"),
    "scenarios": (run_scenarios, {"only": OURS}, "scenarios.csv"),
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("study", choices=STUDIES)
    parser.add_argument("--part", choices=["lasso", "multi-site"], help="by default, both")
    parser.add_argument("--n-jobs", type=int, default=-1)
    parser.add_argument("--folder", default="output/checkpoints")
    options = parser.parse_args()
    study, only_ours, name = STUDIES[options.study]
    run = partial(study, folder=options.folder, n_jobs=options.n_jobs)
    path = Path(__file__).parents[1] / "data" / "results" / name
    stored = pd.read_csv(path)
    lasso = stored[stored["method"] != OURS] if options.part == "multi-site" else run()
    ours = stored[stored["method"] == OURS] if options.part == "lasso" else run(**only_ours)
    pd.concat([lasso, ours]).round(4).to_csv(path, index=False)


if __name__ == "__main__":
    main()
