# Each run of the command takes a second or two, so the tests share their fits.

needs_command <- function() skip_if_not(spatialfit_available(), "needs the spatialfit command")

example_file <- function(name) system.file("extdata", name, package = "spatialfit")
trees <- utils::read.csv(example_file("trees.csv"))
plots <- utils::read.csv(example_file("plots.csv"))

once <- function(make) {
  value <- NULL
  function() {
    needs_command()
    if (is.null(value)) value <<- make()
    value
  }
}

quietly <- function(code) suppressWarnings(code, classes = "spatialfit_warning")

# The value of `code`, and the spatialfit warnings that it gave.
with_warnings <- function(code) {
  warnings <- list()
  value <- withCallingHandlers(code, spatialfit_warning = function(condition) {
    warnings[[length(warnings) + 1]] <<- condition
    invokeRestart("muffleWarning")
  })
  list(value = value, warnings = warnings, codes = vapply(warnings, `[[`, "", "code"))
}

neighbour_model <- "
  objects trees; points plots;
  estimate base; estimate b per trees.type; estimate scale per trees.type in [1, 10] step 1;
  fit plots.value = base + sum(trees within 20: b * exp(-distance / scale));"

neighbour_fit <- once(function() {
  spatialfit(neighbour_model, list(trees = trees, plots = plots), intervals = FALSE, bootstrap = 5)
})

# That model at some points, computed in R.
neighbour_prediction <- function(fit, x, y, objects = trees) {
  values <- coef(fit)
  b <- values[paste0("b[", objects$type, "]")]
  scale <- values[paste0("scale[", objects$type, "]")]
  distance <- sqrt(outer(objects$x, x, "-")^2 + outer(objects$y, y, "-")^2)
  values[["base"]] + colSums(b * exp(-distance / scale) * (distance <= 20))
}

expect_same <- function(ours, theirs, tolerance = 1e-7) {
  expect_equal(ours, theirs, tolerance = tolerance, ignore_attr = TRUE)
}

# A shell script that stands in for a program.
fake_program <- function(lines, name = "fake", folder = withr::local_tempdir(.local_envir = caller),
                         caller = parent.frame()) {
  skip_on_os("windows")
  dir.create(folder, showWarnings = FALSE, recursive = TRUE)
  path <- file.path(folder, name)
  writeLines(c("#!/bin/sh", lines), path)
  Sys.chmod(path, "755")
  path
}
