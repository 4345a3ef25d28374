#' Print or summarise a fit
#'
#' `print()` shows what is proven and the estimates. `summary()` adds their errors, intervals and
#' tests, the measures of fit, how far each effect reaches, and the warnings.
#'
#' The slope of a fixed column gets the t or z test of [lm()] and [glm()]. That test is too lenient
#' for an effect whose scale or radius was searched, so such an effect has a p-value only in a fit
#' with `test = TRUE`: see [effect_tests()].
#'
#' @param x,object A fit from [spatialfit()], or for `print()` its summary.
#' @param digits The number of significant digits.
#' @param ... Not used.
#' @return `summary()` gives a list with the matrix `coefficients`, the vector `errors`, and the
#'   data frames `statistics`, `reach` and `diagnostics`. `print()` gives its argument, invisibly.
#' @export
#' @examplesIf spatialfit_available()
#' model <- system.file("extdata", "model.sfit", package = "spatialfit")
#' fit <- spatialfit(model, intervals = FALSE)
#' fit
#' coef(summary(fit))
summary.spatialfit <- function(object, ...) {
  terms <- term_table(object)
  is_fixed <- object$saved$terms$role == "fixed"
  coefficients <- as.matrix(terms[is_fixed, -1])
  dimnames(coefficients) <- list(
    terms$term[is_fixed], c("Estimate", "Std. Error", "Statistic", "p")
  )
  structure(class = "summary.spatialfit", list(
    status = status_line(object),
    coefficients = coefficients,
    intervals = if (!is.null(object$intervals)) interval_ends(object)[is_fixed, , drop = FALSE],
    level = object$result$interval_level,
    notes = object$estimates$note[is_fixed],
    errors = coef(object, "errors"),
    objective_name = object$saved$objective_name,
    statistics = object$statistics,
    test_of_all = object$result$test_of_all,
    reach = reach(object),
    diagnostics = object$diagnostics
  ))
}

#' @rdname summary.spatialfit
#' @export
print.spatialfit <- function(x, digits = max(3, getOption("digits") - 3), ...) {
  paragraph(status_line(x))
  print_values("Estimates", coef(x), digits)
  print_values("Errors", coef(x, "errors"), digits)
  cat("\n")
  paragraph(measures_line(x$statistics, x$saved$objective_name, digits))
  if (nrow(x$diagnostics)) {
    paragraph("Warnings, which summary() shows: ", toString(x$diagnostics$code))
  }
  invisible(x)
}

#' @rdname summary.spatialfit
#' @export
print.summary.spatialfit <- function(x, digits = max(3, getOption("digits") - 3), ...) {
  paragraph(x$status)
  cat("\n")
  print(coefficient_text(x, digits), quote = FALSE, right = TRUE)
  print_values("Errors", x$errors, digits)
  cat("\n")
  paragraph(measures_line(x$statistics, x$objective_name, digits))
  if (!is.null(test <- x$test_of_all)) {
    paragraph(
      "Any effect: p = ", format(test$p, digits = digits), " (", test$simulations, " simulations)"
    )
  }
  # An effect that may be chance has no reach worth stating.
  reach <- x$reach[!x$reach$may_be_chance & !is.na(x$reach$within_50), ]
  if (nrow(reach)) {
    cat("\nDistances within which 50% and 90% of each effect arise:\n")
    shown <- reach[c("table", "level", "within_50", "within_90")]
    if (any(reach$cut_off)) shown$note <- ifelse(reach$cut_off, "cut off by the radius", "")
    print(shown, digits = digits, row.names = FALSE)
  }
  if (nrow(x$diagnostics)) cat("\nWarnings:\n")
  for (text in with_remedy(x$diagnostics$message, x$diagnostics$remedy)) paragraph("* ", text)
  invisible(x)
}

# Each row of the estimates under broom's names. A simulated test takes the place of Wald's.
term_table <- function(fit) {
  terms <- fit$saved$terms
  simulated <- !is.na(terms$simulations)
  data.frame(
    term = terms$term,
    estimate = fit$estimates$value,
    std.error = fit$estimates$std_error,
    statistic = ifelse(simulated, terms$test_statistic, terms$wald_statistic),
    p.value = ifelse(simulated, fit$estimates[["p"]], terms$wald_p)
  )
}

coefficient_text <- function(x, digits) {
  shown <- function(values, as_text = format) {
    ifelse(is.na(values), "", vapply(values, as_text, "", digits = digits))
  }
  numbers <- x$coefficients
  columns <- list(Estimate = shown(numbers[, 1]), `Std. Error` = shown(numbers[, 2]))
  if (!is.null(x$intervals)) {
    ends <- lapply(1:2, function(side) shown(x$intervals[, side]))
    columns[paste0(c("Lower ", "Upper "), 100 * x$level, "%")] <- ends
  }
  if (!all(is.na(numbers[, "p"]))) columns$p <- shown(numbers[, "p"], format.pval)
  if (any(nzchar(x$notes))) columns$Note <- x$notes
  structure(do.call(cbind, columns), dimnames = list(rownames(numbers), names(columns)))
}

status_line <- function(fit) paste0("spatialfit, ", fit$status, ": ", fit$saved$status_in_words)

measures_line <- function(statistics, objective_name, digits) {
  measures <- c(statistics$objective, statistics$r_squared, statistics$aicc)
  labels <- c(objective_name, "R-squared", "AICc")
  parts <- paste(labels, vapply(measures, format, "", digits = digits + 1))[!is.na(measures)]
  count <- statistics$points_left_out
  left_out <- if (count) sprintf(" (%.0f left out)", count)
  paste0(sprintf("%.0f points", statistics$points), left_out, "; ", toString(parts))
}

print_values <- function(heading, values, digits, most = 40) {
  if (length(values)) {
    cat("\n", heading, ":\n", sep = "")
    print(vapply(utils::head(values, most), format, "", digits = digits), quote = FALSE)
    if (length(values) > most) cat("and", length(values) - most, "more\n")
  }
}

paragraph <- function(...) writeLines(strwrap(paste0(...), exdent = 2))
