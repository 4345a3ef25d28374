#' Write a report of a fit
#'
#' Writes one HTML page that needs no network: what is proven, the estimates, curves, checks and
#' maps, and a paragraph of methods to adapt for a paper. The model is fitted again for it.
#'
#' @param fit A fit from [spatialfit()].
#' @param file The HTML file to write. One that exists is replaced.
#' @param intervals Whether to include profile-likelihood intervals.
#' @param bootstrap The number of resamples for the bands of the curves; 0 for none.
#' @param test The number of simulations for the tests of the effects; 0 for none.
#' @param progress Whether to show a progress line.
#' @return The file's path, invisibly, ready for [utils::browseURL()].
#' @export
#' @examplesIf spatialfit_available()
#' \donttest{
#' model <- system.file("extdata", "model.sfit", package = "spatialfit")
#' fit <- spatialfit(model, intervals = FALSE)
#' write_report(fit, file.path(tempdir(), "report.html"), bootstrap = 20, test = 99)
#' }
write_report <- function(fit, file, intervals = TRUE, bootstrap = 100, test = 999,
                         progress = interactive()) {
  check_fit(fit)
  check_path(file, "file")
  check_flag(intervals, "intervals")
  check_count(bootstrap, "bootstrap")
  if (isTRUE(test) || isFALSE(test)) test <- if (test) 999 else 0
  check_count(test, "test")
  path <- absolute_path(file)
  arguments <- c(
    flag_word("--report", path), if (intervals) "--intervals", flag_word("--bootstrap", bootstrap),
    flag_word("--test", test)
  )
  refit(fit, arguments, progress)
  invisible(path)
}
