import pickle
from functools import partial
from types import SimpleNamespace

import numpy as np
import pandas as pd
from scipy import sparse
from sklearn.linear_model import Lasso

import transglmc as tg
from transglmc.studies._batch.fingerprint import fingerprint


def samples(k):
    X = np.diag([1.0, k, 3.0])
    names = ["a", "b", str(k)]
    return [
        X,
        np.zeros((k, 4 // k)),
        np.array(names, dtype=object),
        sparse.csc_array(X),
        pd.DataFrame(X),
        pd.DataFrame(np.eye(3), columns=names),
        pd.Series(names, dtype="category"),
        {"x": {"a", k}},
        SimpleNamespace(X=X, link=np.log),
        Lasso(alpha=k),
        partial(round, ndigits=k),
        np.random.default_rng(k),
    ]


def test_any_change_of_content_changes_the_fingerprint():
    prints = [fingerprint(value) for k in (1, 2) for value in samples(k)]
    assert len(set(prints)) == len(prints)


def test_copies_and_layouts_do_not():
    for value in samples(2):
        assert fingerprint(value) == fingerprint(pickle.loads(pickle.dumps(value)))
    X = np.arange(6.0).reshape(2, 3)
    assert fingerprint(X) == fingerprint(np.asfortranarray(X))
    assert fingerprint(X[:, 0]) == fingerprint(X[:, 0].copy())


def test_a_notebooks_function_depends_on_its_code_and_the_globals_it_reads():
    def in_notebook(body, **variables):
        namespace = {"__name__": "__main__", "np": np, **variables}
        exec(f"def work(task): return [{body} for _ in task] or work(np.nan)", namespace)
        return fingerprint(namespace["work"])

    assert in_notebook("d1", d1=1) == in_notebook("d1", d1=1, unrelated=2)
    assert len({in_notebook("d1", d1=1), in_notebook("d1", d1=2), in_notebook("-d1", d1=1)}) == 3


def test_later_arguments_leave_an_estimator_the_digest_that_it_had_at_the_release():
    model = tg.TransGLMC(0, random_state=0)
    assert fingerprint(model) == "3baea23f3b3114ff597a"
    assert fingerprint(model.set_params(merging="alone")) != "3baea23f3b3114ff597a"
