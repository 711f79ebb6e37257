"""Time the synthetic generator, and the way from a file of records to a screened design matrix.

Usage: python benchmarks/cohort.py [--scale 1] [--codes CODES.csv]

The records are written in the wide, long and OMOP layouts, and each must give the same cohort.
With --codes, a table of ICD-9 code and count, it only says how those are mapped.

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

import numpy as np
import pandas as pd

from transglmc import ehr


def measure(label: str, step: Callable[[], object]) -> None:
    wall, cpu = time.perf_counter(), time.process_time()
    result = step()
    wall, cpu = time.perf_counter() - wall, time.process_time() - cpu
    unit = 1 if sys.platform == "darwin" else 1024
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit / 1e9
    print(f"{label:13}{wall:6.1f} s, CPU {cpu:5.1f} s, peak {peak:.2f} GB  {result}", flush=True)


def generate(folder: Path, scale: float) -> None:
    measure("generate", lambda: ehr.synthetic_records(scale=scale))
    wide = ehr.synthetic_records(scale=scale).encounters
    slots = wide.filter(regex="^dx").rename(columns=lambda name: int(name[2:]))
    codes = slots.melt(var_name="position", value_name="code", ignore_index=False).dropna()
    codes = codes.rename_axis("visit_id").reset_index()
    visits = wide.filter(regex="^(?!dx)").rename_axis("visit_id").reset_index()
    tables = {"wide": wide, "visits": visits, "diagnoses": codes, **as_omop(visits, codes)}
    for name, table in tables.items():
        table.to_parquet(folder / "parquet" / f"{name}.parquet", index=False)
        table.to_csv(folder / "csv" / f"{name}.csv", index=False)


def as_omop(visits: pd.DataFrame, codes: pd.DataFrame) -> dict[str, pd.DataFrame]:
    """Give each patient a birthday that fits the ages at the recruitment visits."""
    ranked = visits.assign(recruited=visits["date"].dt.year == 2016)
    ranked = ranked.sort_values(["recruited", "age", "date"], ascending=[False, False, True])
    people = ranked.drop_duplicates("patient_id")
    person = {
        "person_id": people["patient_id"],
        "year_of_birth": people["date"].dt.year - people["age"],
        "month_of_birth": people["date"].dt.month,
        "day_of_birth": people["date"].dt.day,
        "gender_concept_id": np.where(people["sex"] == "M", 8507, 8532),
        "race_concept_id": np.where(people["race"] == "Non-Hispanic White", 8527, 8516),
        "ethnicity_concept_id": 38003564,
    }
    names = {"visit_id": "visit_occurrence_id", "patient_id": "person_id"}
    names |= {"facility": "care_site_id", "date": "visit_start_date"}
    conditions = {
        "visit_occurrence_id": codes["visit_id"],
        "condition_source_value": codes["code"],
        "condition_status_concept_id": np.where(codes["position"] == 1, 32902, 32908),
    }
    return {
        "person": pd.DataFrame(person),
        "visit_occurrence": visits[list(names)].rename(columns=names),
        "condition_occurrence": pd.DataFrame(conditions),
    }


def build(folder: Path, layout: str, scale: float) -> None:
    wide, visits, codes = (folder / f"{n}.{folder.name}" for n in ("wide", "visits", "diagnoses"))
    source, options = {
        "wide": (wide, {}),
        "long": (visits, {"diagnoses": codes}),
        "omop": (folder, {"layout": "omop"}),
    }[layout]
    built = []

    def step() -> str:
        built.append(cohort := ehr.build_cohort(source, **options))
        kept = ehr.screen_features(cohort.X, cohort.y, cohort.feature_names)["kept"].sum()
        return f"{cohort}, {kept} kept"

    measure(f"{layout} {folder.name}", step)
    cohort, truth = built[0], ehr.synthetic_records(scale=scale)
    order = np.argsort(cohort.patients.astype(int))
    known = [layout != "omop" or name != "medicaid" for name in truth.feature_names]  # no payer
    assert cohort.feature_names == truth.feature_names
    assert (cohort.X[order] != truth.X)[:, known].nnz == 0
    assert np.array_equal(
        [cohort.y[order], cohort.sites[order].astype(int)], [truth.y, truth.sites]
    )


def count_mapped(path: Path) -> None:
    table = pd.read_csv(path, dtype={"code": str})
    found = ehr.interpret_codes(table["code"], icd_version=9).assign(count=table["count"])
    found = found[found["status"] != "blank"]
    categories = found["categories"].map(len).clip(upper=2).map({0: "none", 1: "one", 2: "several"})
    print((100 * found.groupby(categories)["count"].sum() / found["count"].sum()).round(1))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--scale", type=float, default=1.0)
    parser.add_argument("--codes", type=Path)
    given = parser.parse_args()
    if given.codes:
        count_mapped(given.codes)
        return
    with (
        tempfile.TemporaryDirectory() as root,
        ProcessPoolExecutor(1, get_context("spawn"), max_tasks_per_child=1) as pool,
    ):
        for folder in (folders := [Path(root, "parquet"), Path(root, "csv")]):
            folder.mkdir()
        pool.submit(generate, Path(root), given.scale).result()
        for layout in "wide", "long", "omop":
            for folder in folders:
                pool.submit(build, folder, layout, given.scale).result()


if __name__ == "__main__":
    main()
