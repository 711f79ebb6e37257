from importlib.resources import files

import matplotlib.pyplot as plt
import pandas as pd
from matplotlib.path import Path as Outline

from transglmc import ehr
from transglmc.data import published
from transglmc.display import cohort as figures


def test_totals_do_not_give_a_masked_count_back(table):
    visits = table(*({"patient_id": n, "age": 70 if n < 3 else 30} for n in range(203)))
    steps = ehr.build_cohort(visits).attrition.query("unit == 'patients'")
    for below, expected in [
        (11, {"about 200", "<11 removed"}),
        (0, {"203", "200", "3 removed"}),
    ]:
        figure = figures.plot_attrition(steps, title="Patients", mask_below=below)
        assert {text.get_text() for text in figure.axes[0].texts} - {"", "0 removed"} == expected
        plt.close(figure)


def test_every_published_facility_lies_in_one_county():
    folder = files("transglmc.data") / "map"
    towns, counties = (pd.read_csv(folder / name) for name in ("towns.csv", "counties.csv"))
    inside = pd.DataFrame(
        {
            county: Outline(ring[["lon", "lat"]]).contains_points(towns[["lon", "lat"]])
            for (county, _), ring in counties.groupby(["county", "ring"])
        },
        index=towns["town"],
    )
    assert towns["facility"].tolist() == published("chime_facilities")["facility"].tolist()
    assert (inside.sum(axis=1) == 1).all()
    assert inside.loc["Sharon", "Litchfield"] and inside.loc["Greenwich", "Fairfield"]
