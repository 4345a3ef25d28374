# Print R's best log-likelihood for one family on each of some tables. See optima.py.
given <- commandArgs(TRUE)
tmb <- function(formula, d, family, ...) -glmmTMB::glmmTMB(formula, d, family, se = FALSE, ...)$fit$objective
inflated <- function(formula, d, dist) logLik(pscl::zeroinfl(formula, d, dist = dist))
attempt <- function(fit) tryCatch(suppressWarnings(as.numeric(fit)), error = function(e) -Inf)

# A site's likelihood is summed over its hidden number, and maximised from three starts.
visits <- function(d, numbers, prior) {
  design <- model.matrix(~ 0 + kind + z, d[!duplicated(d$site), ])
  hidden <- rep(numbers, each = nrow(d))
  objective <- function(t) {
    logs <- matrix(dbinom(d$v, hidden, plogis(t[5] + t[6] * d$wind), log = TRUE), nrow(d))
    -sum(log(rowSums(exp(rowsum(logs, d$site)) * outer(drop(design %*% t[1:4]), numbers, prior))))
  }
  sapply(-1:1, function(p0) attempt(-nlminb(c(1, 1, 1, 0, p0, 0), objective)$objective))
}

fitters <- list(
  negative_binomial = function(d) c(
    attempt(logLik(MASS::glm.nb(v ~ kind + z, d))), attempt(tmb(v ~ kind + z, d, glmmTMB::nbinom2))),
  zeros = function(d) c(
    attempt(inflated(v ~ kind + z | z, d, "poisson")),
    attempt(tmb(v ~ kind + z, d, poisson, ziformula = ~z))),
  clumped_zeros = function(d) c(
    attempt(inflated(v ~ kind + z | z, d, "negbin")),
    attempt(tmb(v ~ kind + z, d, glmmTMB::nbinom2, ziformula = ~z))),
  zeros_by_kind = function(d) c(
    attempt(inflated(v ~ kind + z | kind, d, "negbin")),
    attempt(tmb(v ~ kind + z, d, glmmTMB::nbinom2, ziformula = ~kind))),
  zeros_in_herds = function(d) attempt(tmb(v ~ kind + z + (1 | herd), d, glmmTMB::nbinom2, ziformula = ~z)),
  spread = function(d) attempt(tmb(v ~ kind + z, d, gaussian, dispformula = ~z)),
  beta = function(d) attempt(tmb(v ~ kind + z, d, glmmTMB::beta_family(), dispformula = ~z)),
  censored = function(d) {
    response <- survival::Surv(as.numeric(sub("<", "", d$v)), !grepl("<", d$v), type = "left")
    attempt(logLik(survival::survreg(response ~ kind + z, d, dist = "lognormal")))
  },
  occupancy = function(d) visits(d, 0:1, function(x, n) dbinom(n, 1, plogis(x))),
  n_mixture = function(d) visits(d, 0:(3 * max(d$v) + 60), function(x, n) dpois(n, exp(x)))
)

for (path in given[-1]) {
  d <- transform(read.csv(path), kind = factor(kind))
  cat(format(max(fitters[[given[1]]](d), na.rm = TRUE), digits = 12), "\n")
}
