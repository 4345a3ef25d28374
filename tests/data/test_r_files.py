"""Tables that R itself saved."""

import shutil
import subprocess

import numpy as np
import pytest
from support import small
from support.landscapes import PairedModel

import spatialfit
from spatialfit.data.readers import read_sheet
from spatialfit.data.readers.request import Request
from spatialfit.data.table import Table

pytestmark = pytest.mark.skipif(not shutil.which("Rscript"), reason="needs R")

SCRIPT = r"""
d <- data.frame(
  real = c(0.1 + 0.2, NA, 1e-300), whole = c(1L, NA, 3L), down = 3:1, alive = c(TRUE, NA, FALSE),
  text = c("NA", NA, "007"), kind = factor(c("\u00e9rable", NA, "none")),
  rank = ordered(c(10, 2, NA)), lazy = as.character(c(0.1 + 0.2, NA, 7)),
  day = as.Date(c("2024-02-29", NA, "1969-12-31")),
  time = as.POSIXct(c("2024-02-29 12:30:00", NA, NA), tz = "UTC"),
  scaled = I(matrix(1:3)), latin = iconv(c("\u00e9", "a", "a"), "UTF-8", "latin1")
)
d$long <- structure(readBin(as.raw(c(1, 0, 0, 0, 0, 0, 32, 0, rep(0, 7), 128, 5, rep(0, 7))),
                            "double", 3, endian = "little"), class = "integer64")
d$nested <- list(1, 1:2, "a")
saveRDS(d, "gzip.rds")
saveRDS(d, "xz.rds", compress = "xz")
saveRDS(d, "old.rds", version = 2, compress = FALSE)
saveRDS(structure(d, class = c("tbl_df", "tbl", "data.frame")), "tibble.rds")
save(d, file = "one.rda", compress = "bzip2")

trees <- read.csv(file.path(FOLDER, "trees.csv"))
trees <- trees[order(trees$y), ]
plots <- read.csv(file.path(FOLDER, "plots.csv"))
early <- plots[1:9, ]
line <- lm(value ~ x, plots)
helper <- compiler::cmpfun(function(x) x + 1)
save(trees, early, plots, line, helper, file = "study.RData")
saveRDS(list(a = early, b = plots), "list.rds")
counts <- glm(round(abs(value)) ~ x, poisson, plots)
bytes <- as.raw(1:3)
wells <- data.frame(x = 0, y = 0, tag = factor(c(1e5, 2e5)), built = as.Date("2024-02-27") + 0:1)
wells$seen <- as.POSIXct("2024-02-29 12:00", tz = "UTC")
save(counts, bytes, helper, wells, file = ".RData")
save(counts, bytes, helper, wells, file = "text.RData", ascii = TRUE)
trees$note <- 'a 5" nail, "bent"'
write.table(trees, "trees.txt")
write.table(trees, "trees.tsv", sep = "\t")

saveRDS(line, "model.rds")
saveRDS(as.matrix(plots), "matrix.rds")
save(helper, FOLDER, file = "none.RData")
saveRDS(plots[0, ], "empty.rds")
plots$geometry <- structure(vector("list", 60), class = c("sfc_POINT", "sfc"))
saveRDS(plots, "sf.rds")
"""


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("r")
    (folder / "make.R").write_text("FOLDER <- commandArgs(TRUE)" + SCRIPT, encoding="utf-8")
    subprocess.run(["Rscript", "make.R", small.FOLDER], cwd=folder, check=True)
    return folder


@pytest.mark.parametrize("name", ["gzip.rds", "xz.rds", "old.rds", "tibble.rds", "one.rda"])
def test_every_kind_of_column(folder, name):
    table = Table.whole("d", read_sheet(folder / name, Request("d", ["real"])))
    numbers = {
        "real": [0.1 + 0.2, np.nan, 1e-300],
        "whole": [1, np.nan, 3],
        "down": [3, 2, 1],
        "alive": [1, np.nan, 0],
        "scaled": [1, 2, 3],
    }
    for column, values in numbers.items():
        np.testing.assert_equal(table.numbers(column), values)
        assert not table.unreadable(column).any()
    labels = {
        "text": ["NA", None, "007"],
        "kind": ["érable", None, "none"],
        "rank": ["10", "2", None],
        "lazy": ["0.3", None, "7"],
        "day": ["2024-02-29", None, "1969-12-31"],
        "time": ["2024-02-29T12:30:00Z", None, None],
        "latin": ["é", "a", "a"],
        "long": [str(2**53 + 1), None, "5"],
    }
    for column, names in labels.items():
        assert table.missing(column).tolist() == [name is None for name in names]
        found = table.labels(column)
        assert found.spread(found.names, None).tolist() == names


def test_frames_of_a_workspace_are_found_chosen_or_asked_for(folder):
    study = folder / "study.RData"
    assert small.fit(trees=study, plots=study).objective == pytest.approx(small.optimum())
    assert small.fit(plots=f"{study}#early").points == 9
    text = small.TEXT.replace('"plots.csv"', '"plots.csv" with frame = "a"')
    assert small.fit(text, plots=folder / "list.rds").points == 9
    with pytest.raises(spatialfit.DataError, match=r"several frames.*a, b"):
        small.fit(plots=folder / "list.rds")


@pytest.mark.parametrize("name", ["trees.txt", "trees.tsv"])
def test_write_table_of_a_sorted_frame_with_quotes(folder, name):
    fit = small.fit(trees=folder / name)
    assert (fit.objective, fit.warnings) == (pytest.approx(small.optimum()), [])


@pytest.mark.parametrize(
    ("name", "words"),
    [
        ("model.rds", "no data frame, but: an object of class lm"),
        ("matrix.rds", "no data frame, but: a matrix"),
        ("none.RData", r"helper \(a function\), FOLDER \(a vector\)"),
        ("empty.rds", "no rows"),
        ("sf.rds", "st_write"),
        ("gzip.rds", "'nested' is a list"),
    ],
)
def test_anything_else_is_refused(folder, name, words):
    with pytest.raises(spatialfit.DataError, match=words):
        read_sheet(folder / name, Request("d", ["nested"]))


def test_a_file_that_is_cut_short_is_refused(folder, tmp_path):
    for name in ("old.rds", "gzip.rds", "xz.rds", "one.rda"):
        whole = (folder / name).read_bytes()
        for size in range(3, len(whole) - 4, 47):
            (tmp_path / name).write_bytes(whole[:size])
            with pytest.raises(spatialfit.DataError, match="cannot read"):
                read_sheet(tmp_path / name, Request("d", ["real"]))


@pytest.mark.parametrize("name", [".RData", "text.RData"])
def test_a_workspace_with_a_fitted_model_round_numbers_and_dates(folder, name):
    body = 'sum(land where land.tag == "100000": land.seen - land.built)'
    assert PairedModel(body, folder / name, {"x": [0], "y": [0]})() == [2.5]
