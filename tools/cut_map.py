"""Cut Connecticut's counties and the published facilities' towns into lib/transglmc/data/map.

Usage:
    pip install zipcodes
    npm pack us-atlas@3.0.1 && tar xzf us-atlas-3.0.1.tgz
    python tools/cut_map.py package/counties-10m.json
"""

import argparse
import json
from pathlib import Path

import numpy as np
import pandas as pd
import zipcodes

FOLDER = Path(__file__).resolve().parents[1] / "lib" / "transglmc" / "data" / "map"
CONNECTICUT = "09"

# The town of each hospital's main campus, in the order of the published facility numbers. The
# paper names only the hospitals: this list is model-made.
# fmt: off
TOWNS = (
    "Norwich", "Bridgeport", "Bristol", "Danbury", "Putnam", "Greenwich", "Derby", "Hartford",
    "Torrington", "Stafford Springs", "New London", "Manchester", "Meriden", "Middletown",
    "Milford", "New Britain", "Norwalk", "Vernon Rockville", "Hartford", "Waterbury", "Bridgeport",
    "Stamford", "Farmington", "Waterbury", "Willimantic", "New Haven", "Sharon",
)
# fmt: on


def county_outlines(topology: dict) -> pd.DataFrame:
    """Decode TopoJSON, whose rings are lists of shared, delta-encoded arcs."""
    scale, shift = topology["transform"]["scale"], topology["transform"]["translate"]
    arcs = [np.cumsum(arc, axis=0) * scale + shift for arc in topology["arcs"]]
    rings: list[pd.DataFrame] = []
    for county in topology["objects"]["counties"]["geometries"]:
        if not county["id"].startswith(CONNECTICUT):
            continue
        for polygon in [county["arcs"]] if county["type"] == "Polygon" else county["arcs"]:
            pieces = [arcs[i] if i >= 0 else arcs[~i][::-1] for i in polygon[0]]
            points = np.vstack([pieces[0][:1], *(piece[1:] for piece in pieces)])
            labels = {"county": county["properties"]["name"], "ring": len(rings)}
            rings.append(pd.DataFrame(labels | {"lon": points[:, 0], "lat": points[:, 1]}))
    return pd.concat(rings)


def facility_towns() -> pd.DataFrame:
    """Place each town at the median of its standard ZIP codes."""
    codes = pd.DataFrame(zipcodes.filter_by(state="CT", zip_code_type="STANDARD"))
    codes = codes.assign(lon=codes["long"].astype(float), lat=codes["lat"].astype(float))
    places = codes.groupby("city")[["lon", "lat"]].median().loc[list(TOWNS)]
    table = places.rename_axis("town").reset_index()
    table.insert(0, "facility", table.index + 1)
    return table


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("counties", type=Path, help="counties-10m.json from us-atlas")
    topology = json.loads(parser.parse_args().counties.read_text(encoding="utf-8"))
    for name, table in [("counties", county_outlines(topology)), ("towns", facility_towns())]:
        table.to_csv(FOLDER / f"{name}.csv", index=False, float_format="%.4f")


if __name__ == "__main__":
    main()
