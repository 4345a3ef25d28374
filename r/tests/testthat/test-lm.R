kinds <- c("007", "7", "NA", "+N", "\u0141\u0105ka, \"wet\"")
survey <- withr::with_seed(1, {
  survey <- data.frame(
    kind = factor(rep(kinds, 8), kinds), x = 1e6 + runif(40), w = runif(40, 1, 3)
  )
  survey$v <- as.integer(survey$kind) - 3 + 2 * (survey$x - 1e6) + rnorm(40) / sqrt(survey$w)
  survey$fitted <- "mine"
  survey <- survey[40:1, ]
  survey$v[3] <- NA
  survey
})
own <- lm(v ~ 0 + kind + I(x - 1e6), survey, weights = w)
terms <- c(paste0("a[", kinds, "]"), "b")
linear_run <- once(function() {
  model <- c(
    "points d; const centre = 0; estimate a per d.kind; estimate b;",
    "fit d.v = a + b * (d.x - centre); minimize squares weighted by d.w;"
  )
  with_warnings(spatialfit(model, list(d = survey), set = list(centre = 1e6)))
})

test_that("a linear model agrees with lm", {
  fit <- linear_run()$value
  expect_setequal(names(coef(fit)), terms)
  expect_same(coef(fit)[terms], coef(own))
  expect_same(vcov(fit)[terms, terms], vcov(own))
  expect_same(confint(fit, terms), confint(own), 1e-5)
  expect_identical(colnames(confint(fit)), colnames(confint(own)))
  expect_same(coef(summary(fit))[terms, ], coef(summary(own)))
  expect_equal(fitted(fit), fitted(own))
  for (type in c("response", "pearson", "deviance")) {
    expect_equal(residuals(fit, type), residuals(own, type))
  }
  for (generic in c(logLik, AIC, BIC, nobs, deviance, sigma, df.residual, weights)) {
    expect_same(generic(fit), generic(own))
  }
})

test_that("the elements of the sourced function are kept", {
  fit <- linear_run()$value
  expect_named(
    fit$estimates, c("estimate", "level", "value", "std_error", "lower", "upper", "note")
  )
  expect_named(fit$intervals, c("estimate", "level", "lower", "upper"))
  expect_setequal(fit$estimates$level, c(kinds, ""))
  expect_identical(fit$fitted$kind, survey$kind[-3])
  expect_identical(unique(fit$fitted$fitted_input), "mine")
  expect_identical(fit$status, "optimal")
  expect_equal(fit$statistics$aic, AIC(own))
  expect_null(fit$curves)
  expect_identical(
    names(formals(spatialfit))[1:7],
    c("model", "data", "intervals", "set", "flags", "out", "command")
  )
})

test_that("a diagnostic is a warning with a class, and stays with the fit", {
  run <- linear_run()
  left_out <- Filter(function(x) grepl("^d.rds: left out 1 point", x$message), run$warnings)[[1]]
  expect_s3_class(left_out, paste0("spatialfit_", gsub("-", "_", left_out$code)))
  expect_identical(run$value$diagnostics$code, run$codes)
  expect_output(print(run$value), left_out$code)
  expect_output(print(summary(run$value)), "left out 1 point")
})

test_that("intervals at another level come from a new fit", {
  fit <- linear_run()$value
  expect_equal(unname(confint(fit, "b", 0.8)), unname(confint(own, 6, 0.8)), tolerance = 1e-5)
  expect_error(confint(fit, "c"), "no estimate 'c'", class = "spatialfit_usage_error")
})

test_that("predictions and their intervals agree with lm", {
  fit <- linear_run()$value
  new <- data.frame(kind = kinds[c(3, 1, 5)], x = 1e6 + c(0.2, NA, 2), w = 2, lower = 0, row = 9)
  rownames(new) <- c("p", "q", "r")
  theirs <- predict(own, new, interval = "prediction", level = 0.9, weights = new$w)
  expect_equal(quietly(predict(fit, new, "prediction", 0.9)), theirs, tolerance = 1e-6)
  expect_equal(predict(fit), predict(own))
  expect_error(predict(fit, new, se.fit = TRUE), "se.fit", class = "spatialfit_usage_error")
  expect_error(predict(fit, type = "link"), class = "spatialfit_usage_error")
})

test_that("the tidiers agree with lm", {
  skip_if_not_installed("generics")
  fit <- linear_run()$value
  tidied <- as.data.frame(generics::tidy(fit, conf.int = TRUE))
  expect_same(
    as.matrix(tidied[match(terms, tidied$term), -1]), cbind(coef(summary(own)), confint(own)), 1e-5
  )
  glanced <- generics::glance(fit)
  expect_same(unlist(glanced[c("sigma", "BIC", "nobs")]), c(sigma(own), BIC(own), 39))
  augmented <- quietly(generics::augment(fit, interval = "confidence"))
  expect_same(
    as.matrix(augmented[c(".fitted", ".lower", ".upper")]), predict(own, interval = "confidence"),
    1e-6
  )
  expect_same(augmented$.resid, residuals(own))
})

test_that("simulations have lm's mean and spread, and follow the seed", {
  fit <- linear_run()$value
  draws <- withr::with_seed(1, simulate(fit, 500))
  expect_identical(rownames(draws), names(fitted(own)))
  standardised <- (as.matrix(draws) - fitted(own)) * sqrt(weights(own)) / sigma(own)
  expect_lt(abs(mean(standardised)), 0.03)
  expect_lt(abs(sd(standardised) - 1), 0.02)
  expect_identical(simulate(fit, seed = attr(draws, "seed"))$sim_1, draws$sim_1)
})

test_that("a model of counts agrees with glm", {
  needs_command()
  model <- "points p; estimate a; estimate b; fit p.seeds = exp(a + b * p.value); minimize poisson;"
  fit <- quietly(spatialfit(model, list(p = plots), intervals = FALSE))
  own <- glm(seeds ~ value, poisson, plots, control = list(epsilon = 1e-14))
  expect_same(coef(summary(fit)), coef(summary(own)), 1e-5)
  expect_same(vcov(fit), vcov(own), 1e-5)
  for (type in c("response", "pearson", "deviance")) {
    expect_equal(residuals(fit, type), residuals(own, type), tolerance = 1e-5)
  }
  for (generic in c(logLik, AIC, BIC, deviance, df.residual)) {
    expect_same(generic(fit), generic(own))
  }
  expect_null(fit$intervals)
})
