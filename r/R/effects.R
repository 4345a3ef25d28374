#' Is there an effect, and how far does it reach?
#'
#' `effect_tests()` tests each amplitude of a sum, mean or integral against 0. The search picks the
#' luckiest scale or radius, so the usual test is too lenient. This one repeats the search on
#' responses simulated without the effect. If the fit was made without `test`, the model is fitted
#' again to get the tests.
#'
#' `reach()` gives the distances within which 50% and 90% of each effect arise.
#'
#' @param fit A fit from [spatialfit()].
#' @param simulations The number of simulations, at least 19. By default the fit's own, or else 999.
#' @param progress Whether to show a progress line.
#' @return `effect_tests()` gives a data frame of `term`, `statistic` (twice the gain in
#'   log-likelihood), `p` and `simulations`. Its last row, `(all)`, tests all the effects at once.
#'
#'   `reach()` gives a data frame with a row for each level of each sum. `within_50` and `within_90`
#'   have limits, such as `lower_50`, if the fit had a `bootstrap`. `cut_off` is `TRUE` where the
#'   distances depend on the model's radius, `limit`. Do not report them where `may_be_chance` is.
#' @export
#' @examplesIf spatialfit_available()
#' model <- system.file("extdata", "model.sfit", package = "spatialfit")
#' fit <- spatialfit(model, intervals = FALSE, test = 99)
#' effect_tests(fit)
#' reach(fit)
effect_tests <- function(fit, simulations = NULL, progress = interactive()) {
  check_fit(fit)
  if (!is.null(simulations)) check_count(simulations, "simulations", 19)
  done <- fit$result$test_of_all$simulations
  if (is.null(done) || (!is.null(simulations) && simulations != done)) {
    fit <- refit(fit, flag_word("--test", simulations %||% 999), progress)
  }
  of_all <- fit$result$test_of_all
  terms <- fit$saved$terms
  tested <- !is.na(terms$simulations)
  if (!any(tested) && is.null(of_all)) {
    abort("usage", "no effect was tested: the model has no sum to test, or a warning says why not")
  }
  data.frame(
    term = c(terms$term[tested], if (!is.null(of_all)) "(all)"),
    statistic = c(terms$test_statistic[tested], of_all$statistic),
    p = c(fit$estimates[["p"]][tested], of_all$p),
    simulations = c(terms$simulations[tested], of_all$simulations)
  )
}

#' @rdname effect_tests
#' @export
reach <- function(fit) {
  check_fit(fit)
  fit$saved$reach %||% data.frame(
    table = character(), level = character(), within_50 = numeric(), within_90 = numeric(),
    cut_off = logical(), may_be_chance = logical()
  )
}
