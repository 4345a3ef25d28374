"""Rows that are no data: totals, notes, comments, units and second headers."""

import hashlib
import re
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pytest

import spatialfit
from spatialfit.data.readers import read_sheet
from spatialfit.data.readers.request import Request
from spatialfit.data.table import Table

HEADER = ["id", "x", "plot", "v"]
ROWS = [
    ["P1", 31.84, 1, 10.77],
    ["P2", 24.46, 1, 6.22],
    ["P3", 10.03, 1, 10.27],
    ["P4", 15.51, 2, 7.29],
    ["P5", 12.85, 2, 8.08],
    ["P6", 27.93, 2, 12.75],
]
V = [row[3] for row in ROWS]


def statistic(name, how, rows=ROWS):
    return [name, *pd.DataFrame(rows).iloc[:, 1:].agg(how).round(2).tolist()]


def save(folder, rows, suffix="csv", merged=()):
    path = folder / f"p.{suffix}"
    if suffix == "csv":
        path.write_text("\n".join(",".join(map(str, row)) for row in rows), encoding="utf-8")
        return path
    book = openpyxl.Workbook()
    for row in rows:
        book.active.append([None if cell == "" else cell for cell in row])
    for cells in merged:
        book.active.merge_cells(cells)
    book.save(path)
    return path


def read(source, columns=("x", "v"), **settings):
    request = Request("p", columns, None, {key: (x, None) for key, x in settings.items()})
    return Table.whole("p", read_sheet(source, request))


def codes(table):
    return [warning.code for warning in table.sheet.warnings]


MEAN, SD, TOTAL = statistic("Mean", "mean"), statistic("SD", "std"), statistic("Total", "sum")
FOOTERS = {
    "mean, sd and a note": [MEAN, SD, [], ["Measured in June"]],
    "total after a gap": [[], TOTAL, ["Crew: Ann", " Bo", "", "", "", "and a dog"]],
    "sd first": [SD, statistic("n", "count"), MEAN],
    "only extremes": [statistic("Min.", "min"), statistic("Max.", "max")],
    "one number": [["", "", "Total:", round(sum(V), 1)]],
    "no caption": [["", *TOTAL[1:]]],
    "another language": [statistic("Mittelwert", "mean")],
    "a phrase": [statistic("Overall mean (cm)", "mean")],
    "stale": [["Mean", 20, 1, 9], ["SD", 8, 1, 2]],
    "under a caption": [[], ["Summary statistics"], MEAN, SD],
    "under the header again": [HEADER, MEAN],
    "with a dated note": [MEAN, ["Year", 2021, "", ""]],
    "with an unknown row between": [MEAN, ["95% CI", 3.3, 0.2, 1.9], statistic("Median", "median")],
    "only a note": [["Measured in June by the crew"]],
}


@pytest.mark.parametrize("suffix", ["csv", "xlsx"])
@pytest.mark.parametrize("footer", FOOTERS)
def test_a_footer_is_left_out_with_a_warning(tmp_path, footer, suffix):
    table = read(save(tmp_path, [HEADER, *ROWS, *FOOTERS[footer]], suffix))
    assert table.numbers("v").tolist() == V
    assert table.sheet.warnings
    assert set(codes(table)) <= {"summary-rows", "note-rows"}


def test_subtotals_between_the_rows_are_set_aside(tmp_path):
    first, second = (statistic("Subtotal", "sum", rows) for rows in (ROWS[:3], ROWS[3:]))
    table = read(save(tmp_path, [HEADER, *ROWS[:3], first, *ROWS[3:], second, TOTAL]))
    assert table.numbers("v").tolist() == V
    assert codes(table) == ["summary-rows"]
    assert "rows 5, 9, 10:" in table.sheet.warnings[0].message


def test_subtotals_of_small_counts_and_single_rows_are_set_aside(tmp_path):
    rows = [HEADER]
    for plot, counts in enumerate([[2], [1, 2], [5, 4, 3]]):
        rows += [["a", "", plot, count] for count in counts] + [["Total", "", plot, sum(counts)]]
    assert read(save(tmp_path, rows)).numbers("v").tolist() == [2, 1, 2, 5, 4, 3]


def test_a_data_frame_loses_its_total_too():
    frame = pd.DataFrame(ROWS, columns=HEADER).set_index("id")
    frame.loc["Total"] = frame.sum()
    assert read(frame).numbers("v").tolist() == V


@pytest.mark.parametrize("name", ["SD", "SE", "N", "Max", "Summer", "Mean Creek north"])
def test_a_label_that_names_a_statistic_is_data(tmp_path, name):
    for rows in ([[name, 22.5, 2, 7.5]], [[name, 22.5, 2, 7.5], [name, 2.5, 1, 8.5]]):
        table = read(save(tmp_path, [HEADER, *ROWS, *rows]))
        assert (len(table), table.sheet.warnings) == (6 + len(rows), [])


def test_classes_that_name_statistics_are_data_in_any_order():
    rng = np.random.default_rng(0)
    for _ in range(60):
        classes = ["poor", "average", "total", "N", "SE", "max"]
        frame = pd.DataFrame({"kind": rng.permutation(classes * 3), "v": rng.poisson(2, 18)})
        table = read(frame.assign(x=rng.integers(1, 4, 18)))
        assert (len(table), table.sheet.warnings) == (18, [])


@pytest.mark.parametrize("names", [["mean"], ["mean", "total"], ["sum", "mean", "avg"]])
def test_a_table_of_means_is_data(names):
    rng = np.random.default_rng(0)
    ids = [f"site {i} {names[i % len(names)]}" for i in range(3000)]
    assert len(read({"id": ids, "x": rng.random(3000), "v": rng.random(3000)})) == 3000


def test_a_total_that_does_not_add_up_is_read_with_a_warning(tmp_path):
    table = read(save(tmp_path, [HEADER, *ROWS, ["Total", 5, 1, 3]]))
    assert len(table) == 7
    assert codes(table) == ["possible-total"]
    assert "row 8: 'Total'" in table.sheet.warnings[0].message
    kept = read(save(tmp_path, [HEADER, *ROWS, TOTAL]), keep="Total")
    assert (len(kept), kept.sheet.warnings) == (7, [])


def test_a_last_record_without_numbers_is_no_note(tmp_path):
    rows = [["Abies alba", *row[1:]] for row in ROWS]
    for last in (["Picea abies", "", "", ""], ["P7", "", "", ""], ["P 7 b", "NA", "NA", "NA"]):
        assert len(read(save(tmp_path, [HEADER, *rows, last]))) == 7


@pytest.mark.parametrize("suffix", ["csv", "xlsx"])
@pytest.mark.parametrize("mark", ["#", "# ", "## "])
def test_a_commented_row_is_left_out_with_a_warning(tmp_path, mark, suffix):
    rows = [ROWS[0], ["# wet year", " see the notebook"], [mark + "P2", *ROWS[1][1:]], *ROWS[2:]]
    table = read(save(tmp_path, [HEADER, *rows], suffix))
    assert table.numbers("v").tolist() == V[:1] + V[2:]
    assert codes(table) == ["rows-commented-out"]
    assert "row 4:" in table.sheet.warnings[0].message


def test_labels_that_start_with_a_hash_are_data(tmp_path):
    tagged = [[f"#{i}", *row[1:]] for i, row in enumerate(ROWS)]
    for rows, settings, expected_codes in (
        (tagged, {}, []),
        ([["#N/A", *ROWS[0][1:]], *ROWS[1:]], {}, []),
        ([["#P1", *ROWS[0][1:]], *ROWS[1:]], {"keep": "#"}, []),
        ([tagged[0], *ROWS[1:]], {}, ["possible-comment"]),
    ):
        table = read(save(tmp_path, [HEADER, *rows]), **settings)
        assert (table.numbers("v").tolist(), codes(table)) == (V, expected_codes)


@pytest.mark.parametrize("suffix", ["csv", "xlsx"])
@pytest.mark.parametrize(
    ("under", "expected_codes"),
    [
        ([["", "m", "", "cm"]], []),
        ([["units", "(m)", "-", "µmol m-2 s-1"]], []),
        ([["", "", "", "%"]], []),
        (
            [["Name", "Easting", "Plot no.", "Soil depth"], ["", "m", "", "cm"]],
            ["extra-header-rows"],
        ),
    ],
)
def test_rows_that_describe_the_columns_belong_to_the_header(
    tmp_path, under, expected_codes, suffix
):
    table = read(save(tmp_path, [HEADER, *under, *ROWS], suffix))
    assert (table.numbers("v").tolist(), codes(table)) == (V, expected_codes)


@pytest.mark.parametrize("cells", [["NA", "NA", "ND"], ["lost"] * 3, [3.5, 1, "m"], ["", "", "<1"]])
def test_a_first_record_with_words_is_no_header(tmp_path, cells):
    assert len(read(save(tmp_path, [HEADER, ["P0", *cells], *ROWS]))) == 7


@pytest.mark.parametrize("suffix", ["csv", "xlsx"])
def test_a_header_of_two_rows(tmp_path, suffix):
    top = [["Survey"], ["id", "x", "Soil", ""], ["", "", "plot", "v"]]
    path = save(tmp_path, [*top, *ROWS], suffix, ["A1:D1", "A2:A3", "B2:B3", "C2:D2"])
    assert read(path).numbers("v").tolist() == V
    assert read(path, ["x", "soil v"]).numbers("soil v").tolist() == V
    assert read(path).sheet.warnings == []


def test_a_title_or_a_record_is_not_part_of_the_header(tmp_path):
    assert not read(save(tmp_path, [["site", 3], HEADER, *ROWS]), ["x", "v", "site"]).has("site")
    assert not read(save(tmp_path, [HEADER, *ROWS]), ["x", "v", "P1"]).has("P1")


def test_a_heading_over_a_number_and_its_unit_names_the_number(tmp_path):
    path = save(tmp_path, [HEADER, *([*row, "cm"] for row in ROWS)], "xlsx", ["D1:E1"])
    assert read(path).numbers("v").tolist() == V


def test_a_heading_over_several_columns_names_none_of_them(tmp_path):
    top = [["id", "x", "v", ""], ["", "", 2019, 2024]]
    path = save(tmp_path, [*top, *ROWS], "xlsx", ["C1:D1"])
    assert read(path, ["x", "v 2024"]).numbers("v 2024").tolist() == V
    with pytest.raises(spatialfit.DataError, match="2 columns named 'v'"):
        read(path).numbers("v")


def test_a_merged_cell_counts_for_each_of_its_rows(tmp_path):
    rows = [[*row[:2], f"plot {row[2]}", row[3]] for row in ROWS]
    table = read(save(tmp_path, [HEADER, *rows], "xlsx", ["C2:C4", "C5:C7"]), ["plot", "v"])
    assert (table.labels("plot").codes.tolist(), table.sheet.warnings) == ([0, 0, 0, 1, 1, 1], [])
    shared = read(save(tmp_path, [HEADER, *ROWS], "xlsx", ["D2:D3"]))
    assert shared.numbers("v").tolist() == [V[0], V[0], *V[2:]]
    assert codes(shared) == ["merged-cells"]
    assert "'v'" in shared.sheet.warnings[0].message


def test_a_record_merged_over_rows_counts_once(tmp_path):
    table = read(save(tmp_path, [HEADER, *ROWS], "xlsx", ["B2:B3", "D2:D3"]))
    assert np.nansum(table.numbers("v")) == pytest.approx(sum(V) - V[1])


def test_a_formula_without_a_value_is_refused_where_it_is_needed(tmp_path):
    path = save(tmp_path, [HEADER, *ROWS, ["P7", 3.5, 2, "=B8*2"]], "xlsx")
    with pytest.raises(spatialfit.DataError, match=r"row 8, column 'v': the formula =B8\*2"):
        read(path)
    assert len(read(path, ["x"])) == 7
    with pytest.raises(spatialfit.DataError, match="row 8, column 'x'"):
        read(save(tmp_path, [HEADER, *ROWS, ["=A7", "=B7", "=C7", "=D7"]], "xlsx"))
    path = save(tmp_path, [HEADER, *ROWS, ["Mean", "", "", "=AVERAGE(D2:D7)"]], "xlsx")
    assert read(path).numbers("v").tolist() == V


@pytest.mark.parametrize(
    ("cell", "on_load", "value"),
    [
        ('<c r="D8"><f>B8*2</f><v>7</v></c>', True, 7),
        ('<c r="D8"><f>B8*0</f><v>0</v></c>', False, 0),
        ('<c r="D8" t="str"><f>""</f><v></v></c>', True, np.nan),
        ('<c r="D8"><f>B8*2</f><v>0</v></c>', True, None),  # as XlsxWriter leaves it
        ('<c r="D8"><f t="shared" si="0"/></c>', False, None),
    ],
)
def test_a_stored_value_is_told_from_a_placeholder(tmp_path, cell, on_load, value):
    path = save(tmp_path, [HEADER, *ROWS, ["P7", 3.5, 2, "=1"]], "xlsx")
    with zipfile.ZipFile(path) as book:
        parts = {name: book.read(name).decode() for name in book.namelist()}
    with zipfile.ZipFile(path, "w") as book:
        for name, text in parts.items():
            text = text.replace('fullCalcOnLoad="1"', 'fullCalcOnLoad="1"' * on_load)
            book.writestr(name, re.sub('<c r="D8".*?</c>', cell, text))
    if value is None:
        with pytest.raises(spatialfit.DataError, match="no stored value"):
            read(path)
    else:
        np.testing.assert_equal(read(path).numbers("v"), [*V, value])


def test_a_checksum_counts_a_footer_but_not_a_commented_row(tmp_path):
    def checksum(rows):
        return read(save(tmp_path, [HEADER, *rows])).checksum(["v"])

    # Format 1 hashes every row's number, with infinity for none.
    stored = hashlib.sha256(np.array([*V, MEAN[3], np.inf], "<f8").tobytes()).hexdigest()
    assert checksum([*ROWS, MEAN, ["Measured in June"]]) == stored
    assert checksum([*ROWS, ["#P7", 1, 1, 1], MEAN, ["Measured in June"]]) == stored


def test_a_short_row_ends_in_empty_cells_with_a_warning(tmp_path):
    table = read(save(tmp_path, [HEADER, ROWS[0][:3], *ROWS[1:]]))
    assert table.missing("v").tolist() == [True] + [False] * 5
    assert codes(table) == ["short-rows"]


def test_a_record_after_the_total_is_read_with_a_warning(tmp_path):
    table = read(save(tmp_path, [HEADER, *ROWS, TOTAL, ["P7", 3.5, 2, 9.5]]))
    assert table.numbers("v").tolist() == [*V, 9.5]
    assert codes(table) == ["summary-rows", "rows-after-summary"]


@pytest.mark.parametrize("last", [["Somme", "Var"], ["Media", "Max"], ["Total", "N"]])
def test_sites_named_like_statistics_are_data(last):
    values = [3.1, 4.2, 2.7, 5.5, 3.9, 4.4]  # 3.9 is the mean of those above it
    assert (
        len(read({"site": ["Ain", "Gard", "Loire", "Oise", *last], "v": [*values[:4], 3.5, 4.4]}))
        == 6
    )
    assert len(read({"site": ["Ain", "Gard", "Loire", "Oise", "Somme", "Var"], "v": values})) == 6


@pytest.mark.parametrize("row", [17, 39])
def test_a_tree_of_average_vigour_is_data_even_if_one_number_is_the_mean(row):
    rng = np.random.default_rng(0)
    trees = pd.DataFrame({"vigour": rng.choice(["poor", "good"], 40)})
    trees["x"], trees["v"] = rng.normal(30, 6, 40).round(1), rng.normal(2, 0.5, 40).round(2)
    trees.loc[row] = ["average", 21.3, round(trees.v[:row].mean(), 2)]
    assert len(read(trees)) == 40


def test_a_closing_average_whose_numbers_all_agree_is_a_summary(tmp_path):
    rows = [["AB"[i % 2], *row[1:]] for i, row in enumerate(ROWS)]
    assert len(read(save(tmp_path, [HEADER, *rows, statistic("Average", "mean")]))) == 6
