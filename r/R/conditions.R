#' Warnings, errors and progress
#'
#' Everything that spatialfit signals is a condition with a class, so a script can act on one kind
#' and leave the rest alone.
#'
#' @section Warnings:
#' Each has the class `spatialfit_warning`, and one made from its code: the code `at-bound` gives
#' `spatialfit_at_bound`. Its fields are `code`, `message` and `remedy`. Codes stay the same between
#' releases, and the wording may not. The project's `docs/diagnostics.md` lists the command's codes.
#' A fit keeps its warnings in `fit$diagnostics`. This package adds:
#'
#' | Class | Cause |
#' |---|---|
#' | `spatialfit_interrupted` | The fit is the best that was found before an interrupt. |
#' | `spatialfit_step_failed` | The search ended, but a later step, such as saving, failed. |
#' | `spatialfit_refit_differs` | A function had to fit the model again, and got another fit. |
#' | `spatialfit_temporary_raster` | A raster is in a file that terra deletes when R ends. |
#'
#' @section Errors:
#' Each has the class `spatialfit_error`, and one of these:
#'
#' | Class | Cause |
#' |---|---|
#' | `spatialfit_model_error` | A mistake in the model's text |
#' | `spatialfit_data_error` | A table that cannot be read, or lacks what the model needs |
#' | `spatialfit_usage_error` | A wrong argument |
#' | `spatialfit_infeasible_error` | Bounds and constraints that no estimates can meet |
#' | `spatialfit_backend_error` | A solver that is missing, or cannot take the model |
#' | `spatialfit_solver_error` | A failed search, or a time limit before any fit |
#' | `spatialfit_install_error` | The command or Python is missing, or cannot be installed |
#' | `spatialfit_command_error` | The command ended without an answer |
#'
#' @section Messages:
#' Each has the class `spatialfit_message`. The progress line is also a `spatialfit_progress`.
#'
#' @name spatialfit-conditions
#' @examplesIf spatialfit_available()
#' tryCatch(
#'   spatialfit("points plots; fit plots.value = bse; estimate base;"),
#'   spatialfit_model_error = function(error) cat(conditionMessage(error))
#' )
NULL

new_condition <- function(message, class, ...) {
  structure(list(message = message, call = NULL, ...), class = c(class, "condition"))
}

# `kind` is the word in the class, such as "usage". The rest is pasted into the message.
abort <- function(kind, ...) {
  class <- c(sprintf("spatialfit_%s_error", kind), "spatialfit_error", "error")
  before <- options(warning.length = 8000) # or R prints only the first few of a model's mistakes
  on.exit(options(before))
  stop(new_condition(paste0(...), class))
}

warn <- function(code, message, remedy = "") {
  class <- c(paste0("spatialfit_", chartr("-", "_", code)), "spatialfit_warning", "warning")
  warning(new_condition(with_remedy(message, remedy), class, code = code, remedy = remedy))
}

inform <- function(..., class = NULL, end = "\n") {
  message(new_condition(paste0(..., end), c(class, "spatialfit_message", "message")))
}

with_remedy <- function(message, remedy) {
  paste0(message, ifelse(nzchar(remedy), ". ", ""), remedy)
}

# Signal each row of a data frame of `code`, `message` and `remedy`.
warn_all <- function(diagnostics) {
  for (i in seq_len(nrow(diagnostics))) {
    warn(diagnostics$code[i], diagnostics$message[i], diagnostics$remedy[i])
  }
}

# Pass on an interrupt that was caught, so that it also ends any loop that we were called from.
resignal_interrupt <- function() {
  signalCondition(new_condition("interrupted", "interrupt"))
  invokeRestart("abort")
}
