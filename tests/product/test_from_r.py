"""The released spatialfit.R, which users hold copies of, and the manual of the R package.

The scripts check their own results with stopifnot. `.ci/r` runs the package's own tests.
"""

import os
import re
import shutil
import subprocess
import sysconfig

import pytest
from support import small

import spatialfit
from spatialfit.api.model import model_of

pytestmark = pytest.mark.skipif(not shutil.which("Rscript"), reason="needs R")
PAGE = (small.ROOT / "docs" / "from-r.md").read_text(encoding="utf-8")


def model_on_page(name):
    return re.search(rf"(?s)```sfit {name}.sfit\n(.*?)```", PAGE)[1]


def run_r(tmp_path, script, start='source("spatialfit.R")'):
    """Run in a copy of the small example, with spaces in every path."""
    folder = shutil.copytree(small.FOLDER, tmp_path / "Ann's study")
    shutil.copy(small.ROOT / "tests" / "product" / "fixtures" / "spatialfit.R", folder)
    (folder / "run.R").write_text(f"{start}\n{script}", encoding="utf-8")
    path = os.pathsep.join([sysconfig.get_path("scripts"), os.environ["PATH"]])
    (tmp_path / "my temp").mkdir()
    env = os.environ | {"PATH": path, "TMPDIR": str(tmp_path / "my temp")}
    env["R_USER_DATA_DIR"] = str(tmp_path)  # hides any private environment of the user's
    done = subprocess.run(
        ["Rscript", "run.R"], cwd=folder, env=env, capture_output=True, encoding="utf-8"
    )
    assert done.returncode == 0, done.stderr
    assert not list(folder.glob("model?*.sfit"))
    return done


def test_results_equal_rs_own_and_labels_survive(tmp_path):
    run_r(
        tmp_path,
        r"""
        set.seed(1)
        kinds <- c("007", "7", "NA", "+N", "\u00e9rable, \"red\"")
        d <- data.frame(kind = factor(rep(kinds, 8)), x = 1e6 + runif(40) / 3, fitted = "mine")
        d$v <- as.integer(d$kind) + 2 * (d$x - 1e6) + rnorm(40) / 7
        d <- d[40:1, ]
        d$v[3] <- NA
        said <- character()
        fit <- withCallingHandlers(
          spatialfit(c("points d; const centre = 0; estimate a per d.kind; estimate b;",
                       "fit d.v = a + b * (d.x - centre);"),
                     list(d = d), set = list(centre = 1e6), flags = c("--level", 0.9)),
          warning = function(w) {
            said <<- c(said, conditionMessage(w))
            invokeRestart("muffleWarning")
          })
        own <- lm(v ~ 0 + kind + I(x - 1e6), d)
        at <- c(match(levels(d$kind), fit$estimates$level), 6)
        near <- function(a, b, within) isTRUE(all.equal(unname(a), unname(b), tolerance = within))
        stopifnot(
          near(fit$estimates$value[at], coef(own), 1e-12),
          near(fit$intervals$upper[at], confint(own, level = 0.9)[, 2], 0.01),
          near(fit$fitted$fitted, fitted(own), 1e-12),
          identical(rownames(fit$fitted), names(fitted(own))),
          identical(fit$fitted$kind, d$kind[-3]), fit$fitted$fitted_input == "mine",
          near(fit$statistics$aic, AIC(own), 1e-10), fit$status == "optimal",
          any(grepl("^d.rds: left out 1 point: 'v' is missing in row 3", said))
        )
        """,
    )


def test_a_model_as_text_finds_its_files_and_a_saved_fit_its_tables(tmp_path):
    done = run_r(
        tmp_path,
        """
        fit <- spatialfit(readLines("model.sfit"), list(trees = read.csv("trees.csv")),
                          intervals = FALSE, out = "my fit", flags = "--no-figures")
        stopifnot(is.null(fit$intervals), is.numeric(fit$fitted$x), nrow(fit$curves) > 0)
        cat(sprintf("%.17g", sum(fit$fitted$residual^2)))
        """,
    )
    assert float(done.stdout) == pytest.approx(small.optimum())
    predicted = spatialfit.load_fit(tmp_path / "Ann's study" / "my fit").predict()
    assert ((predicted.predicted - small.plots().value) ** 2).sum() == pytest.approx(
        small.optimum()
    )


def test_errors_are_rs(tmp_path):
    run_r(
        tmp_path,
        """
        fails <- function(call, words) {
          said <- tryCatch({ call; "no error" }, error = conditionMessage)
          if (!grepl(words, said)) stop(said)
        }
        fails(spatialfit("model.sfit", list(plots = data.frame(x = 1, y = 2, valu = 3))),
              "no column 'value'.*Did you mean 'valu'")
        fails(spatialfit("model.sfit", flags = "--no-such"), "No such option")
        fails(spatialfit("model.sfit", data.frame(x = 1)), "lists with names")
        fails(spatialfit("model.sfit", list(plots = 1:3)), "no data frame")
        fails(spatialfit("model.sfit", command = "no-such-command"), "cannot find")
        """,
    )


def test_the_manual_runs(tmp_path):
    imports = ["Rscript", "-e", "library(jsonlite); library(processx)"]
    if subprocess.run(imports, capture_output=True).returncode:
        pytest.skip("needs R's jsonlite and processx")
    library = tmp_path / "library"
    library.mkdir()
    install = ["R", "CMD", "INSTALL", "--no-docs", "--no-byte-compile", "--no-test-load"]
    subprocess.run([*install, "-l", library, small.ROOT / "r"], check=True, capture_output=True)
    examples = "".join(re.findall(r"(?s)```r\n(.*?)```", PAGE))
    done = run_r(
        tmp_path,
        f"""{examples}
        stopifnot(deviance(fit) <= {small.optimum()})
        fit <- spatialfit('{model_on_page("shadow")}', intervals = FALSE)
        own <- sum(dpois(plots$seeds, fitted(fit), log = TRUE))
        stopifnot(all.equal(as.numeric(logLik(fit)), own))
        """,
        start=f'.libPaths(c("{library.as_posix()}", .libPaths()))',
    )
    assert "Widen a range: " in done.stderr


@pytest.mark.parametrize(("name", "estimates"), [("orchards", 6), ("surveys", 4)])
def test_the_translations_are_models(name, estimates):
    assert len(model_of(spatialfit.loads(model_on_page(name))).estimates) == estimates
