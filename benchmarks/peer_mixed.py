"""The same as peer_mixed.R for GPBoost and ptlasso, in an environment that has those two."""

import sys
import time
from pathlib import Path
from typing import Any

import gpboost
import numpy as np
import ptlasso

LIKELIHOODS = {"binomial": "bernoulli_logit", "gaussian": "gaussian", "poisson": "poisson"}


def fit_gpboost(family: str, train: np.ndarray, test: np.ndarray, slopes: bool) -> Any:
    # GPBoost misreads an outcome that is not contiguous.
    sites, y, X, new = (
        train[:, 0],
        train[:, 1].copy(),
        train[:, 2:],
        test[:, 2:],
    )
    random = {"group_rand_coef_data": X, "ind_effect_group_rand_coef": [1] * X.shape[1]}
    model = gpboost.GPModel(
        LIKELIHOODS[family], group_data=sites, num_parallel_threads=1, **(random if slopes else {})
    )
    model.fit(y, np.c_[np.ones(len(y)), X])
    return lambda: model.predict(
        group_data_pred=test[:, 0],
        group_rand_coef_data_pred=new if slopes else None,
        X_pred=np.c_[np.ones(len(new)), new],
    )["mu"]


def fit_ptlasso(family: str, train: np.ndarray, test: np.ndarray) -> Any:
    model = ptlasso.PretrainedLassoCV([0, 0.5, 1], 5, family=family, verbose=False, n_threads=1)
    model.fit(train[:, 2:], train[:, 1], train[:, 0].astype(int))
    return lambda: model.predict(test[:, 2:], test[:, 0].astype(int))


def main(folder: str, peer: str, family: str) -> None:
    files = (Path(folder, f"{name}.csv") for name in ("train", "test"))
    train, test = (np.loadtxt(file, delimiter=",", skiprows=1) for file in files)
    start = time.process_time()
    if peer == "ptlasso":
        predict = fit_ptlasso(family, train, test)
    else:
        predict = fit_gpboost(family, train, test, slopes=peer.endswith("slopes"))
    seconds = time.process_time() - start
    np.savetxt(Path(folder, "mean.txt"), predict())
    print(seconds)


if __name__ == "__main__":
    main(*sys.argv[1:])
