"""Ctrl-C, and a cache that cannot be written, each in a process of its own."""

import os
import subprocess
import sys

import pytest

LOOP = """
import os, signal, sys, threading, time
import numpy as np
import transglmc as tg

small, large = tg.simulate(2, K=3, p=40), tg.simulate(n=3000)
rng = np.random.default_rng(0)
alike = rng.normal(size=(900, 1)) + 1e-3 * rng.normal(size=(900, 600))
jobs = {
    "fits": lambda: tg.Pooled(0).fit(large.X, large.y, sites=large.sites),
    "threads": lambda: tg.TransGLM(0, n_jobs=2).fit(large.X, large.y, sites=large.sites),
    # One call to the kernel that would take hours: only its stop flag can end it.
    "endless": lambda: tg.lasso_path(alike, alike[:, 0] ** 3, family="gaussian", lambdas=[0] * 99),
}

def reference():
    return tg.TransGLM(0, random_state=0).fit(small.X, small.y, sites=small.sites).coef_

signal.signal(signal.SIGINT, signal.default_int_handler)
before = reference()
for delay in 0.3, 0.45, 0.7, 1.0:
    try:
        threading.Timer(delay, os.kill, (os.getpid(), signal.SIGINT)).start()
        while True:
            jobs[sys.argv[1]]()
    except KeyboardInterrupt:
        print(np.array_equal(reference(), before))
"""


@pytest.mark.skipif(os.name != "posix", reason="sends a signal")
@pytest.mark.parametrize("job", ["fits", "threads", "endless"])
def test_an_interrupt_raises_and_the_next_fit_is_right(job):
    printed = subprocess.check_output([sys.executable, "-c", LOOP, job], text=True, timeout=300)
    assert printed.split() == ["True"] * 4


def test_kernels_run_where_no_cache_can_be_written():
    code = """
import numba.core.caching, numpy as np
numba.core.caching.CacheImpl._locator_classes = []  # as if every folder were read-only
from transglmc.transfer.intervals import nodewise
print(nodewise(np.eye(2), 0.1, np.zeros(1, bool)).sum(), nodewise.stats.cache_path)
"""
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "2.0 None"
