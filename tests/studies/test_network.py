from itertools import permutations

import numpy as np
import pandas as pd
import pytest

from transglmc.studies.network import find_communities, link_matrix, network_stability


def make_links(linked, sites="abcdef", split=-1):
    rows = [(split, a, b, bool(linked(a, b))) for a, b in permutations(sites, 2)]
    return pd.DataFrame(rows, columns=["split", "target", "source", "informative"])


def sides(group):
    return lambda a, b: (a in group) == (b in group)


def test_the_row_is_the_target():
    matrix = link_matrix(make_links(lambda a, b: (a, b) == (7, "x"), [7, "x", 10]))
    assert list(matrix.index) == list(matrix.columns) == [7, "x", 10]
    assert np.argwhere(matrix).tolist() == [[0, 1]]


@pytest.mark.parametrize(
    ("linked", "expected", "modularity"),
    [
        (sides("ace"), [1, 2, 1, 2, 1, 2], 0.5),
        (sides("ab"), [2, 2, 1, 1, 1, 1], 1 - (1 / 7) ** 2 - (6 / 7) ** 2),
        (lambda a, b: True, [1] * 6, 0),
        (lambda a, b: False, [1, 2, 3, 4, 5, 6], 0),
    ],
)
def test_networks_with_a_known_answer(linked, expected, modularity):
    communities, found = find_communities(link_matrix(make_links(linked)))
    assert communities.tolist() == expected
    assert found == pytest.approx(modularity)


def test_a_mutual_link_weighs_twice():
    """Both ways within the halves, and one way between: 12 of a weight of 21 lies within."""
    links = make_links(lambda a, b: sides("ace")(a, b) or a < b)
    communities, modularity = find_communities(link_matrix(links))
    assert communities.tolist() == [1, 2, 1, 2, 1, 2]
    assert modularity == pytest.approx(12 / 21 - 0.5)


def test_stability_compares_each_split_with_all_rows():
    groups = {-1: "abc", 0: "def", 1: "abd"}
    links = pd.concat(make_links(sides(group), split=split) for split, group in groups.items())
    table = network_stability(links)
    assert table["agreement"].tolist() == pytest.approx([1, 1, -1 / 9])
    assert table.loc[1, ["density", "communities"]].tolist() == [0.4, 2]


def test_bad_requests_name_the_cause():
    links = make_links(sides("abc"))
    with pytest.raises(ValueError, match="relation.*'source'"):
        link_matrix(links, "source")
    with pytest.raises(ValueError, match="no split 3"):
        link_matrix(links, split=3)
    with pytest.raises(ValueError, match="every facility as a target"):
        link_matrix(links[links["target"] != "a"])
