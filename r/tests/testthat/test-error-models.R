test_that("random effects are kept apart, and are drawn anew", {
  needs_command()
  herds <- withr::with_seed(1, {
    data.frame(
      herd = rep(letters[1:8], each = 5), gain = rep(rnorm(8, 10, 2), each = 5) + rnorm(40)
    )
  })
  model <- "points h; estimate a; estimate u per h.herd random; fit h.gain = a + u;"
  fit <- quietly(spatialfit(model, list(h = herds), intervals = FALSE))

  # The design is balanced, so all is known from the herds' means.
  means <- tapply(herds$gain, herds$herd, mean)
  within <- sigma(lm(gain ~ herd, herds))
  between <- sqrt(mean((means - mean(means))^2) - within^2 / 5)
  expect_equal(coef(fit), c(a = mean(means)), tolerance = 1e-5)
  expect_named(coef(fit, "random"), paste0("u[", letters[1:8], "]"))
  expect_equal(coef(fit, "errors"), c(`sd(u)` = between, `sd(residual)` = within), tolerance = 1e-4)
  expect_identical(dimnames(vcov(fit)), list("a", "a"))
  expect_same(coef(summary(fit))[, "Statistic"], t.test(means)$statistic, 1e-3)
  expect_same(log(coef(summary(fit))[, "p"]), log(t.test(means)$p.value), 1e-3)

  draws <- as.matrix(simulate(fit, 400, seed = 1))
  expect_equal(cov(draws[1, ], draws[2, ]), between^2, tolerance = 0.25)
  expect_lt(max(abs(rowMeans(draws) - mean(means))), 0.4)
})

test_that("a model of visits counts its sites, and simulates each site's visits together", {
  needs_command()
  visits <- withr::with_seed(1, {
    data.frame(site = rep(1:60, 4), seen = rbinom(240, 1, 0.6) * rep(rbinom(60, 1, 0.5), 4))
  })
  fit <- quietly(spatialfit(
    "points v; estimate a; estimate p; fit v.seen = logistic(a);
     minimize occupancy(logistic(p)) by v.site;",
    list(v = visits),
    intervals = FALSE
  ))
  chances <- plogis(coef(fit))
  counts <- tapply(visits$seen, visits$site, sum)
  histories <- chances[["a"]] * chances[["p"]]^counts * (1 - chances[["p"]])^(4 - counts)
  expect_same(logLik(fit), sum(log(histories + (counts == 0) * (1 - chances[["a"]]))))
  expect_same(fitted(fit), rep(prod(chances), 240))
  expect_same(predict(fit), rep(chances[["a"]], 240))
  expect_equal(nobs(fit), 60)
  expect_equal(sum(!is.na(residuals(fit, "quantile"))), 60)
  seen <- prod(chances)
  expect_same(residuals(fit, "pearson"), (visits$seen - seen) / sqrt(seen * (1 - seen)))
  expect_equal(BIC(fit), fit$statistics$bic)
  expect_error(residuals(fit, "deviance"), class = "spatialfit_usage_error")

  never_seen <- mean(rowsum(as.matrix(simulate(fit, 200, seed = 1)), visits$site) == 0)
  expect_equal(never_seen, mean(counts == 0), tolerance = 0.05)
})
