#' Compare fits of the same points
#'
#' Ranks models by AICc, and cross-validates them over compact blocks of the map. Each model is also
#' ranked without its sums. The models are fitted again, once for the ranking and once for each
#' fold. Models of different points or responses are refused.
#'
#' @param ... Fits from [spatialfit()], or one list of them. Their names label the rows.
#' @param folds The number of blocks that are left out in turn; 0 for no cross-validation.
#' @param jobs The number of processes. By default all cores are used, if the work is long enough.
#' @param progress Whether to show a progress line.
#' @return A data frame with the lowest AICc first: `model`, `status`, `parameters`, `objective`,
#'   `aicc`, `delta_aicc`, the Akaike `weight`, `cv_rmse`, `cv_loss`, `cv_log_score`, and whether
#'   the row was `added` as a model without its sums.
#' @export
#' @examplesIf spatialfit_available()
#' model <- system.file("extdata", "model.sfit", package = "spatialfit")
#' fit <- spatialfit(model, intervals = FALSE)
#' compare_fits(fit, folds = 0)
compare_fits <- function(..., folds = 5, jobs = NULL, progress = interactive()) {
  fits <- list(...)
  labels <- vapply(as.list(substitute(list(...)))[-1], function(x) {
    if (is.name(x)) as.character(x) else ""
  }, "")
  if (length(fits) == 1 && is.list(fits[[1]]) && !is.object(fits[[1]])) {
    fits <- fits[[1]]
    labels <- character(length(fits))
  }
  if (!length(fits)) abort("usage", "there are no fits to compare")
  lapply(fits, check_fit)
  check_count(folds, "folds")
  if (!is.null(jobs)) check_count(jobs, "jobs", 1)
  check_flag(progress, "progress")
  given <- names(fits) %||% character(length(fits))
  labels <- ifelse(nzchar(labels), labels, paste("model", seq_along(fits)))
  labels <- ifelse(nzchar(given), given, labels)
  labels <- as_utf8(make.unique(unname(labels)))

  scratch <- local_scratch()
  entries <- lapply(seq_along(fits), function(i) {
    saved <- unpack_fit(fits[[i]], file.path(scratch, i))
    list(name = labels[i], saved = saved, arguments = as.list(fits[[i]]$saved$settings))
  })
  request <- list(task = "compare", fits = entries, folds = as.integer(folds))
  request$jobs <- jobs
  answer <- ask(command_for(fits[[1]]), scratch, request, progress)
  warn_all(answer$diagnostics)
  table <- rows_as_frame(answer$value$models)
  Map(check_same_fit, fits, table$objective[match(labels, table$model)], labels)
  table
}
