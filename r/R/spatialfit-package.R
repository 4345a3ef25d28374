#' @details
#' Run [install_spatialfit()] once, and then start at [spatialfit()] or at
#' `vignette("spatialfit")`.
#' @aliases NULL spatialfit-package
#' @keywords internal
#' @importFrom stats coef confint deviance df.residual fitted logLik nobs predict residuals
#' @importFrom stats sigma simulate vcov weights
"_PACKAGE"
