"""Make the stored synthetic studies in data/results/. An interrupted run resumes.

python benchmarks/studies.py simulation|scenarios [--n-jobs N] [--folder CHECKPOINTS]
"""

import argparse
from pathlib import Path

from transglmc.studies.scenario_study import run_scenarios
from transglmc.studies.simulation_study import run_simulation

STUDIES = {
    "simulation": (run_simulation, "simulation.csv.gz"),
    "scenarios": (run_scenarios, "scenarios.csv"),
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("study", choices=STUDIES)
    parser.add_argument("--n-jobs", type=int, default=-1)
    parser.add_argument("--folder", default="output/checkpoints")
    options = parser.parse_args()
    run, name = STUDIES[options.study]
    table = run(folder=options.folder, n_jobs=options.n_jobs)
    table.round(4).to_csv(Path(__file__).parents[1] / "data" / "results" / name, index=False)


if __name__ == "__main__":
    main()
