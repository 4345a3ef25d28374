#' Simulate responses from a fit
#'
#' Draws new values of the left side of the model's `fit`, at the points that were used, from the
#' fitted errors. The estimates are taken as known, as in [stats::simulate()] for an `lm`.
#'
#' @param object A fit from [spatialfit()].
#' @param nsim The number of responses for each point.
#' @param seed A seed for this call alone. With `NULL`, the draws follow [set.seed()].
#' @param random Whether each simulation draws `"new"` random effects, as lme4 does, or keeps the
#'   `"fitted"` ones.
#' @param ... Not used.
#' @return A data frame with a row for each point and the columns `sim_1`, `sim_2` and so on. Its
#'   attribute `"seed"` gives the same draws again. A censored draw is given as its limit.
#' @export
#' @examplesIf spatialfit_available()
#' model <- system.file("extdata", "model.sfit", package = "spatialfit")
#' fit <- spatialfit(model, intervals = FALSE)
#' head(simulate(fit, nsim = 3, seed = 1))
simulate.spatialfit <- function(object, nsim = 1, seed = NULL, random = c("new", "fitted"), ...) {
  check_no_dots(...)
  check_count(nsim, "nsim", 1)
  random <- choose_one(random, c("new", "fitted"), "random")
  seed <- seed %||% sample.int(.Machine$integer.max, 1)
  check_count(seed, "seed")
  scratch <- local_scratch()
  request <- list(
    task = "simulate", saved = unpack_fit(object, scratch), count = as.integer(nsim),
    seed = as.integer(seed %% 2^31), new_levels = random == "new"
  )
  answer <- ask(command_for(object), scratch, request)
  warn_all(answer$diagnostics)
  draws <- as_frame(stats::setNames(answer$value, paste0("sim_", seq_len(nsim))))
  if (nrow(draws) != nrow(object$fitted)) abort("data", "the points have changed since the fit")
  structure(draws, row.names = attr(object$fitted, "row.names"), seed = seed)
}
