#' Estimates, residuals and the likelihood of a fit
#'
#' On a linear model these agree with [lm()], and on a generalised one with [glm()]. [AIC()] and
#' [BIC()] work through `logLik()`.
#'
#' An estimate with levels is named like `b[oak]`. Its value is `NA` if the data cannot inform it,
#' and its variance is `NA` if it is at a bound, is a radius, or is not identifiable.
#'
#' `fitted()` is the expected response at each point that was used. The `"response"` residual is the
#' measured one less that; unlike in `glm()`, it is the default for every model. A censored value
#' counts as its limit. The expected response is the right side of the model's `fit`, except where
#' that means something else: a median, the mean without extra zeros, an occupancy, an abundance or
#' a relative weight. `predict()` and `object$fitted` always give the right side.
#'
#' `deviance()` is the objective: a sum of squares, a deviance, or for a model of the errors -2
#' times the log-likelihood. `sigma()` is for normal errors only. For a model of visits or strata,
#' `nobs()` counts the groups, and a group has one quantile residual, in its first row.
#'
#' `confint()` gives profile-likelihood intervals. An end that the data leave open is infinite. If
#' the fit has no intervals at that level, the model is fitted again to get them.
#'
#' @param object A fit from [spatialfit()].
#' @param type For `coef()`: the `"fixed"` estimates, the levels of the `"random"` ones, the
#'   spreads, range and nugget of the `"errors"`, or `"all"`. For `residuals()`: `"response"`,
#'   `"pearson"`, `"deviance"`, or `"quantile"` residuals, which are standard normal if the model is
#'   right.
#' @param parm Names or positions of estimates. By default, the fixed ones.
#' @param level The confidence level.
#' @param progress Whether to show a progress line.
#' @param ... Not used.
#' @return What the generic gives for an `lm`.
#' @name spatialfit-methods
#' @examplesIf spatialfit_available()
#' fit <- spatialfit(
#'   "points cars; estimate a; estimate b; fit cars.dist = a + b * cars.speed;",
#'   data = list(cars = cars)
#' )
#' coef(fit)
#' confint(fit)
#' AIC(fit, lm(dist ~ speed, cars))
NULL

#' @rdname spatialfit-methods
#' @export
coef.spatialfit <- function(object, type = c("fixed", "random", "errors", "all"), ...) {
  type <- choose_one(type, c("fixed", "random", "errors", "all"), "type")
  terms <- object$saved$terms
  stats::setNames(object$estimates$value, terms$term)[type == "all" | terms$role == type]
}

#' @rdname spatialfit-methods
#' @export
vcov.spatialfit <- function(object, ...) {
  covariance <- object$result$covariance
  if (is.null(covariance)) {
    abort("usage", "this fit has no covariance: it was cut short, or has over 300 fixed estimates")
  }
  terms <- object$saved$terms[object$saved$terms$role == "fixed", ]
  at <- match(terms$name, unlist(covariance$names))
  entries <- as.numeric(unlist(as_frame(covariance$matrix)))
  whole <- matrix(entries, length(covariance$names))
  structure(whole[at, at, drop = FALSE], dimnames = list(terms$term, terms$term))
}

#' @rdname spatialfit-methods
#' @export
confint.spatialfit <- function(object, parm, level = 0.95, ..., progress = interactive()) {
  check_level(level)
  check_no_dots(...)
  fixed <- names(coef(object))
  parm <- if (missing(parm)) fixed else if (is.character(parm)) parm else fixed[parm]
  if (length(unknown <- setdiff(parm, object$saved$terms$term))) {
    abort("usage", "the fit has no estimate '", unknown[1], "'. It has: ", toString(fixed, 200))
  }
  if (!isTRUE(all.equal(object$result$interval_level, level))) {
    object <- refit(object, c("--intervals", flag_word("--level", level)), progress)
    if (is.null(object$intervals)) abort("solver", "the time limit left no time for intervals")
  }
  limits <- interval_ends(object)[parm, , drop = FALSE]
  tails <- 100 * c(1 - level, 1 + level) / 2
  colnames(limits) <- paste(format(tails, trim = TRUE, scientific = FALSE, digits = 3), "%")
  limits
}

# A matrix of the lower and the upper end for each row of the estimates.
interval_ends <- function(fit) {
  terms <- fit$saved$terms
  ends <- cbind(fit$intervals$lower, fit$intervals$upper)
  is_open <- is.na(ends) & terms$has_interval
  ends[is_open] <- c(-Inf, Inf)[col(ends)[is_open]]
  rownames(ends) <- terms$term
  ends
}

#' @rdname spatialfit-methods
#' @export
logLik.spatialfit <- function(object, ...) {
  statistics <- object$statistics
  structure(
    statistics$log_likelihood, df = statistics$parameters, nobs = nobs(object), class = "logLik"
  )
}

#' @rdname spatialfit-methods
#' @export
nobs.spatialfit <- function(object, ...) object$saved$observations

#' @rdname spatialfit-methods
#' @export
fitted.spatialfit <- function(object, ...) by_point(object, object$saved$points$expected)

#' @rdname spatialfit-methods
#' @export
residuals.spatialfit <- function(object, type = c("response", "pearson", "deviance", "quantile"),
                                 ...) {
  type <- choose_one(type, c("response", "pearson", "deviance", "quantile"), "type")
  values <- object$saved$points[[type]]
  if (is.null(values)) abort("usage", "this fit has no ", type, " residuals")
  by_point(object, values)
}

#' @rdname spatialfit-methods
#' @export
weights.spatialfit <- function(object, ...) by_point(object, object$saved$points$weights)

#' @rdname spatialfit-methods
#' @export
deviance.spatialfit <- function(object, ...) object$statistics$objective

#' @rdname spatialfit-methods
#' @export
df.residual.spatialfit <- function(object, ...) {
  object$result$sampling$residual_freedom %||% NA_real_
}

#' @rdname spatialfit-methods
#' @export
sigma.spatialfit <- function(object, ...) object$saved$sigma %||% NA_real_

by_point <- function(fit, values) stats::setNames(values, rownames(fit$fitted))
