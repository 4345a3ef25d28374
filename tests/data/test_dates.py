"""Dates compare in order, and their difference is in days."""

import datetime

import geopandas as gpd
import pandas as pd
import pytest
import shapely
from support.landscapes import PairedModel

from spatialfit.errors import DataError

BUILT = pd.Series(pd.to_datetime(["2024-02-01", "2024-02-29", "2024-03-13"]))
SITE = {"x": [0], "y": [0], "day": ["2024-02-29"], "year": [2024]}
AGE = "sum(land where land.built <= p.day: p.day - land.built + 100 * (land.built == p.day))"


def wells(built):
    return pd.DataFrame({"x": range(len(built)), "y": 0, "built": built})


@pytest.mark.parametrize(
    "layout",
    [
        "%F",
        "%Y/%m/%d",
        "%d/%m/%Y",
        "%m/%d/%Y",
        "%d.%m.%Y",
        "%d-%b-%Y",
        "%B %d, %Y",
        "%FT%TZ",
        "%F %I:%M %p",
    ],
)
def test_dates_as_text(tmp_path, layout):
    wells(BUILT.dt.strftime(layout)).to_csv(tmp_path / "a.csv", index=False)
    assert PairedModel(AGE, tmp_path / "a.csv", SITE)() == [128]


@pytest.mark.parametrize("built", [BUILT, BUILT.dt.date])
def test_dates_as_they_are_stored(tmp_path, built):
    frame = wells(built)
    frame.to_excel(tmp_path / "a.xlsx", index=False)
    frame.to_parquet(tmp_path / "a.parquet")
    layer = gpd.GeoDataFrame(frame, geometry=shapely.points(frame[["x", "y"]]), crs=32631)
    layer.to_file(tmp_path / "a.gpkg")
    for source in (frame, *tmp_path.iterdir()):
        assert PairedModel(AGE, source, SITE)() == [128]


def test_quoted_dates_times_and_gaps():
    assert PairedModel('sum(land: land.built - "2024-02-01")', wells(BUILT), SITE)() == [69]
    assert PairedModel('sum(land: land.built + 1 >= "2024-03-01")', wells(BUILT), SITE)() == [2]
    zoned = wells([datetime.datetime.fromisoformat("2024-02-28T14:00+02:00"), None])
    model = PairedModel("sum(land where not missing(land.built): p.day - land.built)", zoned, SITE)
    assert (model(), "time-zone-assumed" in model.warnings) == ([0.5], True)
    with pytest.raises(DataError, match="'built' is missing for 1 object"):
        PairedModel(AGE, wells(["2024-02-01", "NA"]), SITE)


def test_an_ambiguous_date_is_never_guessed():
    land = wells(["01/02/2024", "02/02/2024"])
    for right in (AGE, "sum(land: land.built == p.day)"):
        with pytest.raises(DataError, match=r"(?s)'01/02/2024' is not a clear date.*with dates"):
            PairedModel(right, land, SITE)
    for order, days in (("dmy", 28 + 27), ("mdy", 58 + 27)):
        assert PairedModel(AGE, land, SITE, clauses=(f'with dates = "{order}"', ""))() == [days]
    for cells, words in (
        (["13/02/2024", "02/13/2024"], "Some dates have the day first"),
        (["13/02/24"], "four digits"),
        (["2024-02-01", "2023-02-29"], "index 1.*'2023-02-29'"),
    ):
        with pytest.raises(DataError, match=words):
            PairedModel(AGE, wells(cells), SITE)


@pytest.mark.parametrize(
    "body",
    ["land.built <= 2020", "land.built <= p.year", "land.built", "exp(land.built - 5)",
     "land.built + p.day", 'p.year < "2024-01-01"'],
)  # fmt: skip
def test_a_date_is_no_number(body):
    with pytest.raises(DataError, match="A date can be compared with another"):
        PairedModel(f"sum(land: {body})", wells(BUILT), SITE)
