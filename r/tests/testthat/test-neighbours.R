test_that("printing is short, and the residuals give the objective", {
  fit <- neighbour_fit()
  expect_lt(length(capture.output(print(fit))), 15)
  expect_output(print(summary(fit)), "90% of each effect")
  expect_equal(sum(residuals(fit)^2), fit$statistics$objective)
  expect_same(fitted(fit), neighbour_prediction(fit, plots$x, plots$y))
  expect_equal(coef(fit)[["base"]] + fit$fitted$sum_trees, unname(fitted(fit)))
})

test_that("a searched effect gets no Wald test, but a simulated one", {
  fit <- neighbour_fit()
  p <- coef(summary(fit))[, "p"]
  expect_identical(names(p)[!is.na(p)], "base")
  tests <- effect_tests(fit, 19)
  expect_identical(tests$term, c("b[1]", "b[2]", "(all)"))
  expect_equal(tests$p, rep(1 / 20, 3))
  gain <- logLik(fit) - logLik(lm(value ~ 1, plots))
  expect_same(tests$statistic[3], 2 * as.numeric(gain), 1e-5)
})

test_that("reach is that of the curve", {
  fit <- neighbour_fit()
  within <- reach(fit)$within_50[reach(fit)$level == "2"]
  mass <- function(radius) pgamma(radius, shape = 2, scale = coef(fit)[["scale[2]"]])
  expect_equal(mass(within) / mass(20), 0.5, tolerance = 0.01)
})

test_that("a map has the model's value at each cell, among other objects too", {
  skip_if_not_installed("terra")
  fit <- neighbour_fit()
  thinned <- trees[1:70, ]
  map <- quietly(predict(
    fit,
    grid = 10, extent = c(20, 60, 30, 50), data = list(trees = thinned), interval = "confidence"
  ))
  expect_identical(names(map), c("fit", "lwr", "upr"))
  expect_same(as.vector(terra::ext(map)), c(20, 60, 30, 50))
  expect_identical(terra::crs(map), "")
  cells <- terra::as.data.frame(map, xy = TRUE)
  expect_same(cells$fit, neighbour_prediction(fit, cells$x, cells$y, thinned))
  expect_true(all(cells$lwr < cells$fit & cells$fit < cells$upr))

  on_cells <- quietly(predict(fit, terra::rast(map)))
  expect_same(terra::values(on_cells)[, "fit"], neighbour_prediction(fit, cells$x, cells$y))
})

test_that("a fit predicts in a new R process, in the C locale", {
  fit <- neighbour_fit()
  folder <- withr::local_tempdir("Ann's study ")
  saveRDS(fit, file.path(folder, "fit.rds"))
  script <- "library(spatialfit); dput(predict(readRDS('fit.rds'), data.frame(x = 40, y = 50)))"
  done <- processx::run(
    file.path(R.home("bin"), "Rscript"), c("-e", script),
    wd = folder, env = c("current", LC_ALL = "C", TMPDIR = folder, R_TESTS = "")
  )
  expect_same(eval(str2lang(done$stdout)), neighbour_prediction(fit, 40, 50))
  expect_identical(list.files(folder, recursive = TRUE), "fit.rds")
})

test_that("fits are compared with their own tables and settings", {
  fit <- neighbour_fit()
  fewer <- quietly(spatialfit(
    neighbour_model, list(trees = trees[1:70, ], plots = plots),
    intervals = FALSE, set = list(scale.max = 4)
  ))
  table <- quietly(compare_fits(fit, thinned = fewer, folds = 2))
  rows <- match(c("fit", "thinned"), table$model)
  expect_equal(rows[1], 1)
  expect_equal(table$aicc[rows], c(fit$statistics$aicc, fewer$statistics$aicc))
  expect_lt(table$cv_rmse[rows[1]], table$cv_rmse[rows[2]])
})

test_that("a report is written, with a warning if the fit's files have changed", {
  needs_command()
  folder <- withr::local_tempdir("my study ")
  withr::local_dir(folder)
  write.csv(plots, "plots.csv", row.names = FALSE)
  writeLines("form twice(x) = 2 * x;", "forms.sfit")
  model <- 'import "forms.sfit"; points p from "plots.csv"; estimate a; fit p.value = twice(a);'
  fit <- quietly(spatialfit(model, intervals = FALSE))
  expect_setequal(list.files(), c("plots.csv", "forms.sfit"))
  expect_equal(coef(fit), c(a = mean(plots$value) / 2))
  expect_equal(fit$fitted$x, plots$x)

  unlink("forms.sfit")
  write.csv(plots[-1, ], "plots.csv", row.names = FALSE)
  withr::local_dir(tempdir())
  run <- with_warnings(write_report(fit, file.path(folder, "r.html"), FALSE, 0, 0))
  expect_true("refit-differs" %in% run$codes)
  expect_match(readLines(run$value, warn = FALSE), "Proven best fit", all = FALSE)
})

test_that("each plot draws its numbers", {
  fit <- neighbour_fit()
  withr::local_pdf(NULL)
  expect_identical(plot(fit, xlim = c(0, 5)), fit$curves)
  expect_equal(par("usr")[1:2], c(-0.2, 5.2))
  expect_identical(plot(fit, "response"), fit$response)
  expect_same(plot(fit, "residuals")$fitted, fitted(fit))
  expect_same(sort(plot(fit, "qq")$normal), qnorm(ppoints(60)))
  expect_same(plot(fit, "agreement")$measured, plots$value)
})
