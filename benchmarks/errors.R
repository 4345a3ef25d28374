# Fit one of R's models at each scale of a grid. Prints CPU seconds and the best log-likelihood.
# The distances are found once, and each fit starts from the one before where R allows it.
given <- commandArgs(TRUE)
trees <- read.csv(file.path(given[1], "trees.csv"))
plots <- read.csv(file.path(given[1], "plots.csv"))
quick <- list(calc.derivs = FALSE)

fitters <- list(
  glm.nb = function(d, last) {
    if (is.null(last)) return(MASS::glm.nb(value ~ near, d))
    MASS::glm.nb(value ~ near, d, etastart = last$linear.predictors, init.theta = last$theta)
  },
  glmmTMB = function(d, last) {
    start <- if (!is.null(last)) split(unname(last$fit$par), names(last$fit$par))
    glmmTMB::glmmTMB(value ~ near, d, poisson, ziformula = ~1, start = start, se = FALSE)
  },
  lmer = function(d, last) {
    start <- if (!is.null(last)) lme4::getME(last, "theta")
    control <- do.call(lme4::lmerControl, quick)
    lme4::lmer(value ~ near + (1 | site), d, REML = FALSE, start = start, control = control)
  },
  glmer = function(d, last) {
    start <- if (!is.null(last)) lme4::getME(last, "theta")
    control <- do.call(lme4::glmerControl, quick)
    lme4::glmer(value ~ near + (1 | site), d, poisson, start = start, control = control)
  },
  gls = function(d, last) {
    start <- if (is.null(last)) c(20, 0.5) else coef(last$modelStruct$corStruct, FALSE)
    shape <- nlme::corExp(pmax(unname(start), 0.01), ~ x + y, nugget = TRUE)
    nlme::gls(value ~ near, d, shape, method = "ML", control = list(apVar = FALSE))
  }
)

loop <- function(scales) {
  distance <- sqrt(outer(plots$x, trees$x, "-")^2 + outer(plots$y, trees$y, "-")^2)
  distance[distance > 40] <- Inf
  last <- NULL
  best <- -Inf
  for (scale in scales) {
    plots$near <- rowSums(exp(-distance / scale))
    last <- suppressMessages(suppressWarnings(fitters[[given[2]]](plots, last)))
    best <- max(best, -if (given[2] == "glmmTMB") last$fit$objective else -logLik(last))
  }
  best
}

invisible(loop(c(7, 8, 9)))
spent <- system.time(best <- loop(seq(2, 20, as.numeric(given[3]))))
seconds <- spent[["user.self"]] + spent[["sys.self"]]
cat(seconds, format(best, digits = 12), "\n")
