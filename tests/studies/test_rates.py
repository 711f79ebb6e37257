import numpy as np
import pytest

from transglmc.studies.rates import (
    noise_level,
    target_only_bound,
    trans_glm_bound,
    trans_glmc_bound,
)

SETTING = {"n0": 100, "n_A": 2400, "n_C": 300, "p": np.exp(4), "s": 5, "d": 3, "d_C": 0.1}


@pytest.fixture
def many():
    rng = np.random.default_rng(0)
    n0, n_A, p = 10 ** rng.uniform([[1], [1], [2]], 5, (3, 500))
    d, shares = 10 ** rng.uniform(-3, 1, 500), rng.random((2, 500))
    shared = {"n0": n0, "n_A": n_A, "p": p, "s": 7, "d": d}
    return shared, {"n_C": n_A * shares[0], "d_C": d * shares[1]}


def test_terms_in_a_setting_with_round_numbers():
    assert noise_level(100, np.exp(4)) == pytest.approx(0.2)
    assert target_only_bound(n0=100, p=np.exp(4), s=5) == pytest.approx({"target": 0.2})
    assert trans_glm_bound(n0=100, n_A=2400, p=np.exp(4), s=5, d=3) == pytest.approx(
        {"pooled": 0.008, "target": 0.6}
    )
    assert trans_glmc_bound(**SETTING) == pytest.approx(
        {"pooled": 0.008, "cluster": 0.3, "target": 0.01}
    )


def test_terms_are_the_squares_of_the_published_ones(many):
    shared, cluster = many
    n0, n_A, p, s, d = shared.values()
    n_C, d_C = cluster.values()
    published = [
        (s * np.log(p) / (n_A + n0)) ** 0.5,
        np.minimum((np.log(p) / (n_C + n0)) ** 0.25 * d**0.5, d),
        np.minimum((np.log(p) / n0) ** 0.25 * d_C**0.5, d_C),
    ]
    terms = list(trans_glmc_bound(**shared, **cluster).values())
    np.testing.assert_allclose(np.sqrt(terms), published)


def test_neither_new_term_exceeds_the_one_it_replaces(many):
    shared, cluster = many
    new, old = trans_glmc_bound(**shared, **cluster), trans_glm_bound(**shared)
    assert np.all(np.maximum(new["cluster"], new["target"]) <= old["target"])


def test_one_cluster_keeps_the_terms_of_trans_glm(many):
    shared, _ = many
    new = trans_glmc_bound(**shared, n_C=shared["n_A"], d_C=shared["d"])
    for step, term in trans_glm_bound(**shared).items():
        np.testing.assert_array_equal(new[step], term)


@pytest.mark.parametrize("size", [0.05, 0.2, 1, 3])
def test_target_term_is_the_worst_loss_from_soft_thresholding(size):
    spread = np.arange(1, 1000)
    loss = spread * (size / spread - np.maximum(size / spread - 0.2, 0)) ** 2
    assert trans_glmc_bound(**SETTING | {"d_C": size})["target"] == pytest.approx(loss.max())


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"n_C": [10, 2401]}, "n_C cannot exceed n_A"),
        ({"d_C": 3.1}, "d_C cannot exceed d"),
        ({"s": 55}, "s cannot exceed p"),
        ({"n0": 0}, "n0 must be a finite number from 1"),
        ({"p": 1}, "p must be a finite number from 2"),
        ({"d": np.nan}, "d must be a finite"),
        ({"d_C": -1}, "d_C must be a finite"),
        ({"n_A": "many"}, "n_A must be a finite"),
    ],
)
def test_impossible_settings_are_named(change, message):
    with pytest.raises(ValueError, match=message):
        trans_glmc_bound(**SETTING | change)
