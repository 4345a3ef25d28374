#' Tidy a fit for broom
#'
#' Methods for `tidy()`, `glance()` and `augment()`. Attach broom or generics to use them.
#'
#' `statistic` and `p.value` are as in [summary.spatialfit()]: those of `lm` for the slope of a
#' fixed column, and those of [effect_tests()] for a searched effect, or `NA` if it was not tested.
#'
#' @param x A fit from [spatialfit()].
#' @param conf.int Whether to add the limits of [confint()].
#' @param conf.level The confidence level.
#' @param effects Which estimates to list, as the `type` of [coef.spatialfit()].
#' @param newdata Points to predict at. By default, the points that the fit used.
#' @param interval As in [predict.spatialfit()].
#' @param ... Not used.
#' @return A tibble, or without that package a data frame.
#'   * `tidy()` has a row for each estimate.
#'   * `glance()` has one row. `p.effects` is that of all the effects at once, if they were tested.
#'     `r.squared` is about the mean, even in a model with no intercept.
#'   * `augment()` has the points with `.fitted` from `predict()`, and with an interval `.lower` and
#'     `.upper`. The fit's own points get `.resid` from `residuals()`.
#'     An `sf` object or a `SpatVector` stays one.
#' @name spatialfit-tidiers
#' @examplesIf spatialfit_available() && requireNamespace("generics", quietly = TRUE)
#' fit <- spatialfit(system.file("extdata", "model.sfit", package = "spatialfit"))
#' generics::tidy(fit, conf.int = TRUE)
#' generics::glance(fit)
#' generics::augment(fit)
NULL

#' @rdname spatialfit-tidiers
#' @exportS3Method generics::tidy
tidy.spatialfit <- function(x, conf.int = FALSE, conf.level = 0.95, effects = "fixed", ...) {
  check_flag(conf.int, "conf.int")
  if (isTRUE(list(...)$exponentiate)) abort("usage", "'exponentiate' makes no sense of a scale")
  terms <- term_table(x)
  terms <- terms[terms$term %in% names(coef(x, effects)), ]
  if (conf.int) {
    limits <- unname(confint(x, terms$term, conf.level))
    terms$conf.low <- limits[, 1]
    terms$conf.high <- limits[, 2]
  }
  rownames(terms) <- NULL
  as_tidy(terms)
}

#' @rdname spatialfit-tidiers
#' @exportS3Method generics::glance
glance.spatialfit <- function(x, ...) {
  statistics <- x$statistics
  as_tidy(data.frame(
    status = statistics$status, proven = statistics$proven, r.squared = statistics$r_squared,
    sigma = sigma(x), rmse = statistics$rmse, p.effects = x$result$test_of_all$p %||% NA_real_,
    logLik = statistics$log_likelihood, AIC = statistics$aic, AICc = statistics$aicc,
    BIC = statistics$bic, deviance = deviance(x), df.residual = df.residual(x), nobs = nobs(x)
  ))
}

#' @rdname spatialfit-tidiers
#' @exportS3Method generics::augment
augment.spatialfit <- function(x, newdata = NULL, interval = c("none", "confidence", "prediction"),
                               conf.level = 0.95, ...) {
  check_no_dots(...)
  newdata <- unwrapped(newdata)
  if (!is.null(newdata) && !inherits(newdata, c("data.frame", "SpatVector"))) {
    abort("usage", "'newdata' must be a data frame, an sf object or a SpatVector")
  }
  predicted <- unname(as.matrix(predict(x, newdata, interval, conf.level)))
  added <- stats::setNames(
    as.data.frame(predicted), c(".fitted", ".lower", ".upper")[seq_len(ncol(predicted))]
  )
  if (is.null(newdata)) {
    ours <- intersect(x$saved$added_columns, c("measured", "fitted", "expected", "residual"))
    columns <- x$fitted[setdiff(names(x$fitted), ours)]
    geometry <- unwrapped(x$saved$geometry)
    added$.resid <- unname(residuals(x))
  } else {
    columns <- attribute_table(newdata)
    geometry <- unwrapped(geometry_of(newdata, seq_len(nrow(newdata))))
  }
  columns[names(added)] <- added
  if (inherits(geometry, "SpatVector")) {
    terra::values(geometry) <- columns
    return(geometry)
  }
  if (is.null(geometry)) as_tidy(columns) else sf::st_sf(as_tidy(columns), geometry = geometry)
}

as_tidy <- function(frame) {
  if (!requireNamespace("tibble", quietly = TRUE)) {
    return(frame)
  }
  tibble::as_tibble(frame, .name_repair = "minimal")
}
