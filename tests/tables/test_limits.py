import gzip
import os
import subprocess
import sys

import pytest

from transglmc.tables import formats, read_table

# Each input would need gigabytes once read or encoded; the process is allowed 400 MB more.
CAPPED = """
import resource, sys
import numpy as np, pandas as pd
from transglmc.tables import TableEncoder, prepare_data, read_table

def codes(levels, rows):
    return pd.Categorical.from_codes(np.arange(rows) % levels, [f"c{n}" for n in range(levels)])

sites = pd.DataFrame({"site": codes(50_000, 50_000), "y": [0, 1] * 25_000, "x": 0.5})
jobs = [
    lambda: read_table(sys.argv[1]),
    lambda: TableEncoder().fit_transform(pd.DataFrame({"x": codes(30_000, 90_000)})),
    lambda: TableEncoder().fit_transform(pd.DataFrame({n: codes(2000, 20_000) for n in range(11)})),
    lambda: TableEncoder().fit_transform(pd.DataFrame({"x": codes(2000, 260_000)})),
    lambda: prepare_data(sites, outcome="y", site="site"),
]
used = int(open("/proc/self/status").read().split("VmData:")[1].split()[0]) * 1024
resource.setrlimit(resource.RLIMIT_DATA, (used + 400_000_000,) * 2)
for job in [*jobs, lambda: np.ones(100_000_000)]:
    try:
        job()
    except ValueError as error:
        print(str(error).split(":")[0])
    except MemoryError:
        print("The cap holds")
"""


@pytest.mark.skipif(sys.platform != "linux", reason="caps memory the Linux way")
def test_refusals_come_before_memory_is_taken(tmp_path):
    path = tmp_path / "wide.csv"
    path.write_text(",".join(f"c{n}" for n in range(1_000_000)) + "\n" + "1," * 999_999 + "1\n")
    run = subprocess.run(
        [sys.executable, "-c", CAPPED, path],
        capture_output=True,
        text=True,
        env=os.environ | {"ARROW_DEFAULT_MEMORY_POOL": "system", "OPENBLAS_NUM_THREADS": "1"},
    )
    assert run.stdout.splitlines() == [
        "Too many columns",
        "Too many levels in column 'x'",
        "Too many columns after encoding",
        "Too many cells after encoding",
        "Too many sites in column 'site'",
        "The cap holds",
    ], run.stderr


def test_a_file_is_measured_unpacked(tmp_path, monkeypatch):
    monkeypatch.setattr(formats, "MAX_BYTES", 1000)
    (tmp_path / "t.csv.gz").write_bytes(gzip.compress(b"x\n" + b"1\n" * 1000))
    with pytest.raises(ValueError, match="Too many bytes once unpacked"):
        read_table(tmp_path / "t.csv.gz")
