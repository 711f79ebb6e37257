"""Time the synthetic generator, and the way from a file of records to a screened design matrix.

Usage: python benchmarks/cohort.py [--scale 1]

Each step runs in a fresh process, so that the peak memory is its own. Needs Linux or macOS.
"""

import argparse
import resource
import sys
import tempfile
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path

from transglmc import ehr


def measure(label: str, step: Callable[[], object]) -> None:
    wall, cpu = time.perf_counter(), time.process_time()
    result = step()
    wall, cpu = time.perf_counter() - wall, time.process_time() - cpu
    unit = 1 if sys.platform == "darwin" else 1024
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit / 1e9
    print(f"{label:10}{wall:6.1f} s, CPU {cpu:5.1f} s, peak {peak:.2f} GB  {result}", flush=True)


def generate(folder: Path, scale: float) -> None:
    measure("generate", lambda: ehr.synthetic_records(scale=scale))
    encounters = ehr.synthetic_records(scale=scale).encounters
    encounters.to_parquet(folder / "visits.parquet")
    encounters.to_csv(folder / "visits.csv", index=False)


def build(path: Path) -> None:
    def step() -> str:
        cohort = ehr.build_cohort(path)
        kept = ehr.screen_features(cohort.X, cohort.y, cohort.feature_names)["kept"].sum()
        return f"{cohort}, {kept} kept"

    measure(path.suffix[1:], step)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--scale", type=float, default=1.0)
    scale = parser.parse_args().scale
    with (
        tempfile.TemporaryDirectory() as folder,
        ProcessPoolExecutor(1, get_context("spawn"), max_tasks_per_child=1) as pool,
    ):
        pool.submit(generate, Path(folder), scale).result()
        for name in ("visits.parquet", "visits.csv"):
            pool.submit(build, Path(folder) / name).result()


if __name__ == "__main__":
    main()
