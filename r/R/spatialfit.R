#' Fit a spatial influence model
#'
#' Finds the best fit of a model with no starting values, and proves where it can that no other is
#' better. The project's `docs/language.md` describes how to write a model.
#'
#' @section Tables:
#' Each element of `data` is one of these:
#' * A data frame. A factor counts by its labels.
#' * An `sf` object or a `SpatVector`, with its reference system. As in any GIS layer, the text
#'   `"NA"` is missing unless the model says `with keep = "NA"`.
#' * A `SpatRaster`, with its reference system. Its first layer is the column `value`, each layer
#'   also goes by its name, and a class by its name or its code. Layers on disk are read in place.
#' * The path of a file.
#'
#' A fit holds a copy of each table that was in memory, so it can be saved with [saveRDS()] and used
#' in another session. Files, and rasters on disk, must stay where they are.
#'
#' @section Stopping early:
#' An interrupt (Ctrl-C, or Esc in RStudio) during the search returns the best fit so far, with a
#' warning and the status `"interrupted"`. One during the intervals or tests returns the fit without
#' them. A second interrupt gives the fit up.
#'
#' @param model The path of a model file, or the model's text. The files that a text names are
#'   relative to the working directory.
#' @param data A list of tables, named as in the model. They replace the model's files.
#' @param intervals Whether to compute profile-likelihood intervals.
#' @param set A list of the model's constants or grids to change, as in `list(radius = 15)`.
#' @param flags Further words for `spatialfit fit`, as in `c("--backend", "highs")`. Where a warning
#'   names a flag, it goes here.
#' @param out A folder in which to keep the saved fit, its figures and its tables.
#' @param command The `spatialfit` command. By default, that of [spatialfit_command()].
#' @param test Whether to test each effect against none, or the number of simulations for that.
#'   `TRUE` takes 999. See [effect_tests()].
#' @param level The confidence level of intervals and bands.
#' @param bootstrap The number of resamples for the bands of the influence curves and of [reach()].
#' @param time_limit The seconds after which to return the best fit so far; `NULL` for no limit.
#' @param progress Whether to show a progress line.
#'
#' @return A list of class `spatialfit`, with [the usual methods][spatialfit-methods]. Its elements:
#' \describe{
#'   \item{`estimates`}{A data frame of `estimate`, `level`, `value`, `std_error` and `note`; with
#'     intervals also `lower` and `upper`, and with tests `p`.}
#'   \item{`intervals`}{`estimate`, `level`, `lower` and `upper` alone, or `NULL`.}
#'   \item{`fitted`}{The rows of the points that were used, with `measured`, `fitted`, `residual`
#'     and the value of each sum or mean.}
#'   \item{`curves`}{Each level's `influence` by `distance`, or `NULL`.}
#'   \item{`status`}{How the search ended: `"optimal"`, `"refined"`, `"local"`, `"time_limit"` or
#'     `"interrupted"`.}
#'   \item{`statistics`}{One row, with `proven`, `objective`, `log_likelihood`, `aic` and more.}
#'   \item{`response`}{The prediction against each sum or mean, with its band, or `NULL`.}
#'   \item{`diagnostics`}{The `code`, `message` and `remedy` of each
#'     [warning][spatialfit-conditions].}
#'   \item{`result`}{The command's JSON result, as nested lists.}
#'   \item{`call`}{The call, for [update()].}
#' }
#' Any other element is internal.
#' @seealso [predict.spatialfit()], [plot.spatialfit()], [compare_fits()], [write_report()]
#' @export
#' @examplesIf spatialfit_available()
#' trees <- read.csv(system.file("extdata", "trees.csv", package = "spatialfit"))
#' plots <- read.csv(system.file("extdata", "plots.csv", package = "spatialfit"))
#'
#' fit <- spatialfit("
#'   objects trees;
#'   points plots;
#'   estimate base;
#'   estimate b per trees.type;
#'   estimate scale per trees.type in [1, 10] step 1;
#'   fit plots.value = base + sum(trees within 20: b * exponential(distance, scale));
#' ", data = list(trees = trees, plots = plots))
#' summary(fit)
spatialfit <- function(model, data = list(), intervals = TRUE, set = list(), flags = character(),
                       out = NULL, command = getOption("spatialfit.command"), test = FALSE,
                       level = 0.95, bootstrap = 0, time_limit = NULL, progress = interactive()) {
  check_flag(intervals, "intervals")
  check_flag(progress, "progress")
  check_named(set, "set", "set = list(radius = 15)")
  check_level(level)
  check_count(bootstrap, "bootstrap")
  if (!is.logical(test)) check_count(test, "test", 19) else check_flag(test, "test")
  if (!is.null(out)) check_path(out, "out")
  if (!is.null(time_limit) && !is_number(time_limit)) {
    abort("usage", "'time_limit' must be a number of seconds, or NULL")
  }
  request <- model_request(model)
  found <- find_command(command)
  tables <- pack_tables(data)

  scratch <- local_scratch()
  folder <- if (is.null(out)) file.path(scratch, "fit") else absolute_path(out)
  undo <- table_restorer(tables, folder)
  if (!is.null(out)) on.exit(undo(), add = TRUE)
  settings <- c(
    flag_word("--level", level), flag_word("--time-limit", time_limit), as.character(flags)
  )
  arguments <- c(
    pair_words("--data", unpack_tables(tables, folder)), pair_words("--set", set),
    if (intervals) "--intervals", if (is.null(out)) "--no-figures",
    if (!isFALSE(test)) flag_word("--test", if (isTRUE(test)) 999 else test),
    if (bootstrap) flag_word("--bootstrap", bootstrap), settings
  )
  request <- c(list(task = "fit", arguments = arguments, out = folder), request)
  answer <- ask(found, scratch, request, progress, stoppable = TRUE)
  saved <- list(tables = tables, settings = settings, command = if (!is.null(command)) found)
  fit <- new_fit(answer, data, saved, match.call())
  undo <- function() NULL
  warn_all(fit$diagnostics)
  fit
}

# Every statement of a model ends in a semicolon, so a string without one is a path.
model_request <- function(model) {
  if (!is.character(model) || !length(model) || anyNA(model)) {
    abort("usage", "'model' must be the path of a model file, or the model's text")
  }
  is_path <- length(model) == 1 && !grepl("\n", model, fixed = TRUE, useBytes = TRUE) &&
    (!grepl(";", model, fixed = TRUE, useBytes = TRUE) || suppressWarnings(file.exists(model)))
  if (is_path) {
    list(model = path.expand(model))
  } else {
    list(text = paste(as_utf8(model), collapse = "\n"))
  }
}
