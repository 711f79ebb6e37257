import os
import signal
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

import joblib
import numpy as np
import pandas as pd
import pytest
from pandas.testing import assert_frame_equal
from threadpoolctl import threadpool_info

from transglmc.studies._batch import checkpoints
from transglmc.studies.runner import TaskError, run_tasks

TASKS = [{"seed": seed, "sizes": (1, 2)} for seed in range(8)]
posix = pytest.mark.skipif(os.name != "posix", reason="kills a process group")


def make_work(log):
    """Nested, so that it travels to workers by value, as a notebook's function does."""

    def work(task, data):
        (log / f"{task['seed']}-{os.getpid()}-{time.time_ns()}").touch()
        while task["seed"] == 3 and (log / "hold").exists():
            time.sleep(0.02)
        values = np.random.default_rng(task["seed"]).normal(size=2) * data.sum()
        threads = max(pool["num_threads"] for pool in threadpool_info())
        columns = {"value": values, "gap": [np.nan, np.inf], "ok": True, "threads": threads}
        return pd.DataFrame(columns, index=pd.Index(["007", "NA"], name="site"))

    return work


def study(log, tasks=TASKS, data=(1.0, 2.0), **options):
    return run_tasks(make_work(log), tasks, shared={"data": np.array(data)}, **options)


def starts(log, seed="[0-9]"):
    return list(log.glob(f"{seed}-*"))


def wait_for(condition):
    for _ in range(2400):
        if condition():
            return
        time.sleep(0.05)
    pytest.fail("Gave up waiting.")


@contextmanager
def python(*arguments):
    process = subprocess.Popen([sys.executable, *map(str, arguments)], start_new_session=True)
    try:
        yield process
    finally:
        with suppress(ProcessLookupError):
            os.killpg(process.pid, signal.SIGKILL)
        process.wait()


@pytest.mark.parametrize("options", [{}, {"n_jobs": 2}, {"n_jobs": 2, "threads": True}])
def test_fresh_parallel_and_resumed_runs_agree(tmp_path, options):
    first = study(tmp_path, folder=tmp_path / "out", **options)
    resumed = study(tmp_path, folder=tmp_path / "out")
    assert len(starts(tmp_path)) == len(TASKS)
    assert_frame_equal(first, resumed, check_exact=True)
    assert_frame_equal(first, study(tmp_path), check_exact=True)
    assert list(first) == ["seed", "site", "value", "gap", "ok", "threads"]
    assert first["value"][2] == np.random.default_rng(1).normal() * 3
    assert first["site"][:2].tolist() == ["007", "NA"] and set(first["threads"]) == {1}


def test_only_the_same_task_on_the_same_data_is_reused(tmp_path):
    first = study(tmp_path, TASKS[:2], folder=tmp_path)
    study(tmp_path, TASKS[:3], folder=tmp_path)
    assert len(starts(tmp_path)) == 3
    doubled = study(tmp_path, TASKS[:2], data=(2.0, 4.0), folder=tmp_path)
    assert doubled["value"].tolist() == (2 * first["value"]).tolist()


def test_shared_data_is_sent_once_to_each_process(tmp_path):
    sent = []

    class Data:
        def __reduce__(self):
            sent.append(1)
            return np.array, ([1.0],)

    run_tasks(make_work(tmp_path), TASKS, shared={"data": Data()}, n_jobs=2)
    assert len(sent) <= 2 and len(starts(tmp_path)) == len(TASKS)


def test_failures_are_reported_and_tried_again(tmp_path):
    def work(task):
        return [{"inverse": 1 / (task["x"] + (tmp_path / "mended").exists())}]

    tasks = [{"x": 0}, {"x": 1}]
    with pytest.raises(TaskError, match="{'x': 0}: ZeroDivisionError") as caught:
        run_tasks(work, tasks, folder=tmp_path)
    assert [task for task, _ in caught.value.failures] == [{"x": 0}]
    assert caught.value.results["x"].tolist() == [1]
    (tmp_path / "mended").touch()
    assert run_tasks(work, tasks, folder=tmp_path)["inverse"].tolist() == [1, 1]


@pytest.mark.parametrize(
    ("tasks", "message"),
    [([{"a": 1, "b": 2}, {"b": 2, "a": 1}], "twice"), ([1], "a dict"), ([{"a": {1}}], "not {1}")],
)
def test_bad_tasks_stop_the_run_at_once(tasks, message):
    with pytest.raises(ValueError, match=message):
        run_tasks(print, tasks)


def test_progress_shows_the_time_remaining_unless_turned_off(tmp_path, capsys):
    study(tmp_path, progress=False)
    assert capsys.readouterr().err == ""
    study(tmp_path)
    assert "8/8" in (bar := capsys.readouterr().err) and "<00:00" in bar


def test_a_damaged_checkpoint_is_redone_and_a_newer_one_refused(tmp_path):
    first = study(tmp_path, TASKS[:1], folder=tmp_path)
    (path,) = tmp_path.glob("*/*.json")
    path.write_text(path.read_text()[:30])
    with pytest.warns(UserWarning, match="damaged"):
        assert_frame_equal(study(tmp_path, TASKS[:1], folder=tmp_path), first)
    path.write_text('{"version": 2}')
    with pytest.raises(ValueError, match="version 2"):
        study(tmp_path, TASKS[:1], folder=tmp_path)


def test_a_checkpoint_of_version_1_still_loads():
    records = checkpoints.load(Path(__file__).parent / "checkpoint_v1", {"draw": 0, "d2": 3})
    assert records == [{"method": "Pooled", "error": 0.1}, {"method": "Trans-GLM", "error": np.inf}]


SCRIPT = """import runpy, sys, pathlib
log = pathlib.Path(sys.argv[2])
study = runpy.run_path(sys.argv[1], run_name="study")["study"]
study(log, folder=log / "out", progress=False).to_pickle(log / "table")"""


@posix
def test_a_killed_run_loses_only_the_task_in_flight(tmp_path):
    (tmp_path / "hold").touch()
    with python("-c", SCRIPT, __file__, tmp_path):
        wait_for(lambda: starts(tmp_path, 3))
    assert len(list(tmp_path.glob("out/*/*.json"))) == 3
    (tmp_path / "hold").unlink()
    with python("-c", SCRIPT, __file__, tmp_path) as restarted:
        assert restarted.wait(120) == 0
    assert [len(starts(tmp_path, seed)) for seed in range(8)] == [1, 1, 1, 2, 1, 1, 1, 1]
    assert_frame_equal(pd.read_pickle(tmp_path / "table"), study(tmp_path), check_exact=True)


@posix
def test_dask_gives_the_local_results_though_a_worker_is_killed(tmp_path):
    distributed = pytest.importorskip("distributed")

    (tmp_path / "hold").touch()
    loopback = ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]
    common = [*loopback, "--scheduler-file", tmp_path / "scheduler"]
    with ThreadPoolExecutor(1) as background, ExitStack() as cluster:
        cluster.enter_context(python("-m", "dask", "scheduler", "--port", 0, *common))
        worker = ["-m", "dask", "worker", "--nthreads", 1, "--no-nanny", *common]
        workers = [cluster.enter_context(python(*worker)) for _ in range(2)]
        with distributed.Client(scheduler_file=tmp_path / "scheduler", timeout=120) as client:
            client.wait_for_workers(2, timeout=120)
            address = client.scheduler.address
        run = background.submit(study, tmp_path, scheduler=address, folder=tmp_path / "out")
        wait_for(lambda: starts(tmp_path, 3) or run.done())
        (held,) = starts(tmp_path, 3)
        (victim,) = [process for process in workers if f"-{process.pid}-" in held.name]
        victim.kill()
        victim.wait()
        (tmp_path / "hold").unlink()
        table = run.result(120)
    assert len(starts(tmp_path, 3)) == 2
    assert_frame_equal(table, study(tmp_path), check_exact=True)


@pytest.mark.filterwarnings("ignore:Loky-backed parallel loops")
def test_processes_can_be_asked_for_inside_a_joblib_thread(tmp_path):
    runs = [joblib.delayed(study)(tmp_path, n_jobs=2)] * 2
    for table in joblib.Parallel(2, backend="threading")(runs):
        assert table["value"].equals(study(tmp_path)["value"])


def test_checkpoints_follow_a_worker_to_another_module_unless_it_differs(tmp_path, capsys):
    def run(module, factor):
        namespace = {"__name__": module, "FACTOR": factor}
        exec("def work(task): print(end='ran'); return [{'y': FACTOR * task['x']}]", namespace)
        table = run_tasks(namespace["work"], [{"x": 3}], folder=tmp_path, progress=False)
        return table["y"][0], capsys.readouterr().out

    assert [run("old", 2), run("new", 2), run("other", 5)] == [(6, "ran"), (6, ""), (15, "ran")]
