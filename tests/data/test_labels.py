"""Which cells are the same label, which are missing, and the warnings about doubtful ones."""

import hashlib
import json

import numpy as np
import pandas as pd
import pytest
from support import small

import spatialfit
from spatialfit.data.readers import read_sheet
from spatialfit.data.readers.request import Request
from spatialfit.data.table import Table

LEVELS = "points d {}; estimate a per d.kind; fit d.v = a;"


def trees(first, second):
    """The small example's trees, with the two types renamed; a list is cycled through."""
    frame = small.trees()
    names = [np.resize(np.array(x, dtype=object), len(frame)) for x in (first, second)]
    return frame.assign(type=np.where(frame.type == 1, *names))


def levels(kinds, settings="", values=None):
    frame = pd.DataFrame({"kind": kinds, "v": values or range(len(kinds))})
    return spatialfit.loads(LEVELS.format(settings)).fit(d=frame)


def codes(fit):
    return [diagnostic.code for diagnostic in fit.diagnostics]


def test_spaces_that_cannot_be_seen_make_no_new_level():
    spellings = ["Abies alba", "Abies  alba", "Abies\xa0alba", "Abies\talba", "Abies \u200balba"]
    text = small.TEXT.replace("within 20", 'within 20 where trees.type != "no\xa0such"')
    fit = small.fit(text, trees=trees(spellings, "Picea"))
    assert fit.estimates["scale"] == {"Abies alba": 7, "Picea": 3}
    assert fit.objective == pytest.approx(small.optimum())


@pytest.mark.parametrize(
    ("kinds", "settings", "means"),
    [
        (["nat", "exo", "nat"], "", {"exo": 1, "nat": 1}),
        (["nat", "nat", "NaT"], "", {"nat": 0.5}),
        (["none", "50", "-", "none"], "", {"50": 1, "none": 1.5}),
        (["NA", "AB", "", "NA"], 'with keep = "NA"', {"AB": 1, "NA": 1.5}),
        (["NA", "null", "N/A"], 'with keep = "NA|null"', {"NA": 0, "null": 1}),
        (["NA", "007", "7"], 'with keep = "NA"', {"NA": 0, "007": 1, "7": 2}),
        (["none", "50", "50"], 'with missing = "none"', {"50": 1.5}),
        (["oak", "-9999.00", "."], 'with missing = "-9999|."', {"oak": 0}),
        (["'+N", "+N", "'-P", "'t Hof"], "", {"'t Hof": 3, "+N": 0.5, "-P": 2}),
    ],
)
def test_levels(kinds, settings, means):
    assert levels(kinds, settings).estimates["a"] == pytest.approx(means)


def test_keeping_a_label_leaves_it_missing_among_numbers():
    fit = levels(["NA", "NA", "AB", "AB"], 'with keep = "NA"', ["1", "NA", "2", "4"])
    assert fit.estimates["a"] == pytest.approx({"NA": 1, "AB": 3})


def test_none_is_missing_where_the_column_is_computed_with():
    frame = pd.DataFrame({"kind": ["none", "2", "2", "4"], "v": [9, 2, 2, 8]})
    fit = spatialfit.loads("points d; estimate a per d.kind; fit d.v = a * d.kind;").fit(d=frame)
    assert (fit.points, fit.objective) == (3, pytest.approx(0))
    assert codes(fit)[0] == "missing-values"
    assert "(the cell is 'none')" in fit.diagnostics[0].message


def test_a_label_taken_as_missing_is_quoted_with_the_way_to_keep_it():
    warning = levels(["Na", "K", "K", "Ca"]).diagnostics[0]
    assert warning.code == "missing-values"
    assert warning.message.endswith("index 0 (the cell is 'Na')")
    assert warning.remedy == 'If Na is a real label, add: with keep = "Na"'
    with pytest.raises(spatialfit.DataError, match=r"(?s)cells are 'NA'.*with keep = \"NA\""):
        small.fit(trees=trees("NA", "AB"))


@pytest.mark.parametrize("name", ["-9999", ".", "?", "-", "#REF!"])
def test_a_label_that_may_mean_missing_is_named_with_its_row(name):
    kinds = ["oak", "oak", name, "ash"]
    warning = levels(kinds).diagnostics[0]
    assert warning.code == "possible-missing-code"
    assert f"index 2: 'kind' is \"{name}\"" in warning.message
    assert f'with missing = "{name}"' in warning.remedy
    assert "possible-missing-code" not in codes(levels(kinds, f'with keep = "{name}"'))


def test_labels_that_differ_in_leading_zeros():
    warning = levels(["01", "1", "1", "2"]).diagnostics[0]
    assert warning.code == "labels-differ-in-zeros"
    assert '"01" and "1"' in warning.message
    assert '"P01" is in index 0' in levels(["P01", "P1", "P1", "P2"]).warnings[0]
    distinct = ["1", "10", "101", "11", "1.05", "1.5", "02", "+", "-"]
    assert not any("label" in code or "missing" in code for code in codes(levels(distinct * 2)))
    text = small.TEXT.replace('"trees.csv"', '"trees.csv" by plot')
    plots = small.plots().assign(plot=np.resize(["1", "10"], 60))
    fit = small.fit(
        text, trees=small.trees().assign(plot=np.resize(["01", "10"], 150)), plots=plots
    )
    assert codes(fit)[0] == "labels-differ-between-tables"
    assert '"01" and "1"' in fit.diagnostics[0].message


def test_labels_that_a_float_has_rounded_are_warned_of():
    assert codes(levels([2.0**53, 2.0**53 + 2, np.nan, 1.0]))[0] == "labels-rounded"


@pytest.mark.parametrize("cell", ["ND", "n.d.", "<0.35", "< 0,35", "<LOD", "BDL", ">200", "trace"])
def test_non_detects_are_said_to_bias_the_fit(cell):
    try:
        text = levels(["a"] * 4, values=["1", "2", cell, "4"]).warnings[0]
    except spatialfit.DataError as error:
        text = str(error)
    assert all(words in text for words in (repr(cell), "index 2", "biases the fit"))
    assert "empty" not in text


def test_what_we_write_reads_back(tmp_path):
    frame = trees("+N", "=P").assign(**{"-note": "-"})
    first = spatialfit.loads("points d; estimate a per d.type; fit d.x = a;").fit(d=frame)
    first.save(tmp_path, figures=False)
    assert "'+N" in (tmp_path / "fitted.csv").read_text(encoding="utf-8")
    assert small.fit(trees=tmp_path / "fitted.csv").estimates["scale"] == {"+N": 7, "=P": 3}


def test_a_checksum_keeps_the_definition_of_format_1():
    frame = {
        "kind": ["a  b", "a\xa0b ", "nat", "NA", "'+N"],
        "v": ["-9999,00", "1,5", "-9999"] + ["2"] * 2,
    }
    request = Request("d", [*frame], None, {"missing": ("-9999", None)}, ["kind"])
    hashed = (
        "a  b\0a\xa0b\0\0\0'+N".encode() + np.array([-9999, 1.5, np.inf, 2, 2], "<f8").tobytes()
    )
    table = Table.whole("d", read_sheet(frame, request))
    assert table.checksum(["kind", "v"]) == hashlib.sha256(hashed).hexdigest()


@pytest.mark.parametrize("names", [("A\xa0b", "C  d"), ("A b", "A  b"), ("'+N", "A\xa0b")])
def test_stored_level_names_with_odd_spaces_still_predict_and_decode(project, names):
    """The files are made with `keep`, which names levels as release 0.1.0 did."""
    trees(*names).to_csv("trees.csv", index=False)
    kept = f' with keep = "{"|".join(names)}"'
    model = spatialfit.loads(
        small.TEXT.replace('"trees.csv"', '"trees.csv"' + kept), folder=project
    )
    fit = model.fit()
    fit.save("out", figures=False)
    model.compile("job.lp")
    for path in (project / "out/fit.json", project / "job.lp.names.json"):
        document = json.loads(path.read_text(encoding="utf-8"))
        document["model"]["text"] = small.TEXT
        path.write_text(json.dumps(document), encoding="utf-8")
    saved = spatialfit.load_fit("out")
    assert set(saved.estimates["b"]) == set(names)
    predicted = saved.predict()
    assert predicted.attrs["warnings"] == []
    assert predicted.predicted.tolist() == pytest.approx(fit.fitted.fitted.tolist())

    wanted = fit.estimates["scale"]
    meanings = {name: variable["levels"] for name, variable in document["variables"].items()}
    chosen = [
        w
        for choice in document["choices"]
        for w, point in choice.items()
        if all(wanted[meanings[name][0]] == value for name, value in point.items())
    ]
    lines = [f"# Objective value = {fit.objective}", *(f"{w} 1" for w in chosen)]
    (project / "job.sol").write_text("\n".join(lines), encoding="utf-8")
    assert spatialfit.decode("job.lp", "job.sol").objective == pytest.approx(small.optimum())
