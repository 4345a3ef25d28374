import pytest
from support import small

import spatialfit

SIZED = small.TEXT.replace("b * exp", "b * trees.diameter / 30 * exp")


def with_cells(frame, column, cells):
    frame = frame.astype({column: object})
    frame.loc[list(cells), column] = list(cells.values())
    return frame


@pytest.mark.parametrize("spelling", ["", "NA", "n/a", "NaN", "#N/A", "NULL", ".", "-", " na "])
@pytest.mark.parametrize("column", ["value", "x"])
def test_a_point_that_lacks_a_value_is_left_out_and_counted(tmp_path, spelling, column):
    with_cells(small.plots(), column, {3: spelling, 8: spelling}).to_csv(
        tmp_path / "p.csv", index=False
    )
    result = small.fit(plots=tmp_path / "p.csv").to_dict()
    assert (result["points"], result["points_left_out"]) == (58, 2)
    assert result["objective"] == pytest.approx(
        small.fit(plots=small.plots().drop([3, 8])).objective
    )
    assert result["diagnostics"][0]["code"] == "missing-values"
    assert f"left out 2 points: '{column}' is missing in rows 5, 10" in result["warnings"][0]


@pytest.mark.parametrize(
    ("old", "new"),
    [
        ("b * exp", "b * plots.weight * exp"),
        ("within 20", "within 20 where plots.weight < 9"),
        ("within 20", "within 19 + plots.weight"),
        ('"plots.csv"', '"plots.csv" where plots.weight > 0'),
        ("scale));", "scale)); minimize squares weighted by plots.weight;"),
    ],
)
def test_a_point_is_left_out_wherever_the_model_uses_its_missing_value(old, new):
    text = small.TEXT.replace(old, new)
    fit = small.fit(text, plots=with_cells(small.plots(), "weight", {3: None}))
    assert fit.to_dict()["points_left_out"] == 1
    assert fit.objective == pytest.approx(small.fit(text, plots=small.plots().drop([3])).objective)


@pytest.mark.parametrize("column", ["diameter", "type", "y"])
def test_an_object_that_lacks_a_value_is_an_error_with_a_where_that_works(column):
    trees = with_cells(small.trees(), column, {3: None, 8: None})
    with pytest.raises(
        spatialfit.DataError, match=f"'{column}' is missing for 2 objects, in indexes 3, 8"
    ) as caught:
        small.fit(SIZED, trees=trees)
    where = str(caught.value).split("objects ... ")[1]
    mended = small.fit(SIZED.replace('"trees.csv";', f'"trees.csv" {where}'), trees=trees)
    assert mended.objective == pytest.approx(small.fit(SIZED, trees=trees.drop([3, 8])).objective)


def test_a_filter_never_drops_an_object_for_a_missing_value():
    trees = with_cells(small.trees(), "diameter", {3: None})
    with pytest.raises(spatialfit.DataError, match="'diameter' is missing"):
        small.fit(
            small.TEXT.replace('"trees.csv"', '"trees.csv" where trees.diameter > 5'), trees=trees
        )


@pytest.mark.parametrize(
    ("old", "new"),
    [
        ("within 20", "within 20 where not missing(trees.diameter) and trees.diameter > 0"),
        ("trees.diameter / 30", "(if missing(trees.diameter) then 0 else trees.diameter / 30)"),
    ],
)
def test_a_value_that_is_not_needed_may_be_missing(old, new):
    fit = small.fit(SIZED.replace(old, new), trees=with_cells(small.trees(), "diameter", {3: None}))
    assert fit.objective == pytest.approx(small.fit(SIZED, trees=small.trees().drop([3])).objective)


def test_text_matters_only_in_rows_and_columns_that_are_used():
    trees = with_cells(small.trees(), "diameter", {1: "dead"})
    assert small.fit(trees=trees).objective == pytest.approx(small.optimum())
    assert small.fit(SIZED.replace("20:", "20 where trees.type == 1:"), trees=trees).points == 60
    with pytest.raises(spatialfit.DataError, match="index 1, column 'diameter': 'dead'"):
        small.fit(SIZED, trees=trees)


def test_a_missing_value_does_not_hide_a_filter_that_is_undefined_elsewhere():
    text = small.TEXT.replace('"plots.csv"', '"plots.csv" where log(plots.weight) > -9')
    with pytest.raises(spatialfit.DataError, match=r"has no value for .*index 8"):
        small.fit(text, plots=with_cells(small.plots(), "weight", {3: None, 8: -1}))


def test_a_constant_must_cover_every_level():
    text = small.TEXT.replace("within 20", "within r") + "const r per trees.type = {1: 20};"
    with pytest.raises(spatialfit.DataError, match="'r' has no value for the level \"2\""):
        small.fit(text)


def test_suspicious_cells_are_warned_of():
    fit = small.fit(plots=with_cells(small.plots(), "value", {3: -9999}))
    assert fit.diagnostics[0].code == "possible-missing-code"
    assert 'with missing = "-9999"' in fit.diagnostics[0].remedy
    text = small.TEXT.replace("within 20", 'within 20 where trees.kind != "ded"')
    warning = small.fit(text, trees=small.trees().assign(kind="dead")).diagnostics[0]
    assert (warning.code, warning.remedy) == ("level-not-found", "Did you mean 'dead'?")
