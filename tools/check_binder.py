"""Replay Binder's build, and run each notebook within Binder's limits: one core and 2 GB.

Usage: python tools/check_binder.py     (on Linux, with micromamba)

As repo2docker does, this makes a base environment with Jupyter, updates it from
binder/environment.yml, and runs binder/postBuild in a copy of the tracked files. There is no
container, so the limit on memory is kept by a watchdog, which counts a JupyterLab server too.
"""

import os
import shutil
import subprocess
import sys
import tempfile
import time
from contextlib import suppress
from pathlib import Path

import psutil

from course import NOTEBOOKS, ROOT, copy_files

LIMIT = 2e9  # bytes
BASE = "python=3.11 pip ipywidgets=8 jupyter_server=2 jupyterlab=4 notebook=7"


def memory() -> int:
    """Return the bytes that this process's descendants hold. Shared pages count for each."""
    total = 0
    for child in psutil.Process().children(recursive=True):
        with suppress(psutil.Error):  # it may have just ended
            total += child.memory_info().rss
    return total


def watch(job: subprocess.Popen[bytes], name: str) -> None:
    """Wait for a notebook, and print its time and memory. Stop if it fails or takes too much."""
    start, peak = time.monotonic(), 0
    while job.poll() is None:
        if (peak := max(peak, memory())) > LIMIT:
            sys.exit(f"{name} took more than {LIMIT / 1e9:g} GB.")
        time.sleep(0.05)
    if job.returncode:
        sys.exit(f"{name} failed. See build/binder.log.")
    print(f"{name:30} {time.monotonic() - start:4.0f} s {peak / 1e9:5.2f} GB", flush=True)


def replay(home: Path) -> None:
    """Build in `home`, and run the notebooks there."""
    tracked = subprocess.check_output(["git", "ls-files"], cwd=ROOT, text=True).splitlines()
    copy_files(tracked, repository := home / "repository")
    options = ["--yes", "--quiet", "--prefix", str(home / "env")]
    channel = ["--override-channels", "--channel", "conda-forge"]
    environment = os.environ | {"PATH": f"{home}/env/bin:{os.environ['PATH']}"}
    for step in (
        ["micromamba", "create", *options, *channel, *BASE.split()],
        ["micromamba", "env", "update", *options, "--file", "binder/environment.yml"],
        ["binder/postBuild"],
    ):
        subprocess.run(step, cwd=repository, env=environment, check=True)

    def start(command: str) -> subprocess.Popen[bytes]:
        one_core = ["taskset", "--cpu-list", str(min(os.sched_getaffinity(0)))]
        return subprocess.Popen(
            one_core + command.split(),
            cwd=repository / "notebooks",
            env=environment | {"HOME": str(home)},
            stderr=log,
        )

    log = (ROOT / "build/binder.log").open("w")
    try:
        start("jupyter lab --no-browser --allow-root --ip=127.0.0.1")
        for path in NOTEBOOKS:
            watch(start(f"papermill --no-progress-bar {path.name} executed.ipynb"), path.name)
    finally:
        log.close()
        for child in psutil.Process().children(recursive=True):
            with suppress(psutil.Error):
                child.kill()


if __name__ == "__main__":
    if not shutil.which("micromamba"):
        sys.exit("This check needs micromamba on the PATH.")
    (ROOT / "build").mkdir(exist_ok=True)
    with tempfile.TemporaryDirectory() as folder:
        replay(Path(folder))
