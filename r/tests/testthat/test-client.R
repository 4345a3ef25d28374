test_that("the command's errors have classes, and leave an earlier saved fit whole", {
  needs_command()
  out <- withr::local_tempdir("my fit ")
  model <- "points plots; estimate a; fit plots.value = a;"
  fit <- quietly(spatialfit(model, list(plots = plots), FALSE, flags = "--no-figures", out = out))
  expect_error(
    spatialfit(model, list(plots = data.frame(valu = 1:3)), out = out),
    "no column 'value'.*Did you mean 'valu'",
    class = "spatialfit_data_error"
  )
  expect_identical(readRDS(file.path(out, "tables", "plots.rds")), plots)
  expect_identical(jsonlite::read_json(file.path(out, "fit.json"))$objective, fit$result$objective)
  expect_error(
    spatialfit("points plots; fit plots.v = b;"), "'b'", class = "spatialfit_model_error"
  )
  expect_error(
    spatialfit(model, flags = "--no-such"), "No such option", class = "spatialfit_usage_error"
  )
  expect_length(list.files(tempdir(), "^spatialfit[0-9a-f]+$"), 0)
})

test_that("wrong arguments are refused before the command runs", {
  withr::local_options(spatialfit.command = fake_program("exit 3"))
  refused <- function(code, words) expect_error(code, words, class = "spatialfit_usage_error")
  refused(spatialfit("m.sfit", plots), "list with a name")
  refused(spatialfit("m.sfit", list(plots)), "list with a name")
  refused(spatialfit("m.sfit", list(plots = 1:3)), "no data frame")
  refused(spatialfit("m.sfit", set = list(radius = 1:2)), "one number")
  refused(spatialfit(value ~ x), "'model' must be")
  refused(spatialfit("m.sfit", level = 95), "'level'")
  refused(spatialfit("m.sfit", test = 5), "at least 19")
  refused(reach(lm(value ~ x, plots)), "needs a fit")
})

test_that("a command that is missing, too old or broken is named", {
  expect_error(
    spatialfit("m.sfit", command = "no-such"), "install_spatialfit",
    class = "spatialfit_install_error"
  )
  old <- fake_program(c("echo \"Error: No such command 'client'.\" >&2", "exit 2"))
  expect_error(spatialfit("m.sfit", command = old), "older", class = "spatialfit_install_error")
  broken <- fake_program(c("printf '\\rworking\\r  \\rerror: out of memory\\n' >&2", "exit 1"))
  expect_error(
    suppressMessages(spatialfit("m.sfit", command = broken)), "^out of memory$",
    class = "spatialfit_command_error"
  )
  silent <- fake_program("exit 3")
  expect_error(
    spatialfit("m.sfit", command = silent), "status 3", class = "spatialfit_command_error"
  )
})

test_that("progress is shown, and an interrupt returns the best fit so far", {
  needs_command()
  skip_on_os("windows") # where a process cannot interrupt itself so
  sent <- FALSE
  interrupt <- function(progress) {
    if (!sent && grepl("^\rstarts", conditionMessage(progress))) {
      sent <<- tools::pskill(Sys.getpid(), tools::SIGINT)
    }
  }
  run <- with_warnings(suppressMessages(withCallingHandlers(
    spatialfit(
      gsub(" step 1", "", neighbour_model), list(trees = trees, plots = plots),
      flags = c("--backend", "local", "--option", "starts=3000"), time_limit = 120, progress = TRUE
    ),
    spatialfit_progress = interrupt
  )))
  expect_identical(run$value$status, "interrupted")
  expect_true("interrupted" %in% run$codes)
  expect_same(fitted(run$value), neighbour_prediction(run$value, plots$x, plots$y))
  expect_lt(deviance(run$value), 16)
})

test_that("an interrupt before there is a fit stays an interrupt", {
  waiting <- fake_program(c(
    "printf '\\rreading' >&2", "while [ ! -e \"$2/stop\" ]; do sleep 0.05; done", "exit 1"
  ))
  sent <- FALSE
  outcome <- tryCatch(
    suppressMessages(withCallingHandlers(
      spatialfit("m.sfit", command = waiting),
      spatialfit_progress = function(progress) {
        if (!sent) sent <<- tools::pskill(Sys.getpid(), tools::SIGINT)
      }
    )),
    interrupt = function(condition) "interrupt"
  )
  expect_identical(outcome, "interrupt")
})

test_that("Python gets the user's libraries and map data, but not R's", {
  skip_on_os(c("windows", "mac"))
  withr::local_envvar(
    LD_LIBRARY_PATH = paste0(R.home("lib"), ":/my/solver"),
    PROJ_LIB = system.file(package = "jsonlite"), GDAL_DATA = "/my/gdal"
  )
  shows <- fake_program(c('echo "$LD_LIBRARY_PATH|$PROJ_LIB|$GDAL_DATA" >&2', "exit 1"))
  expect_error(spatialfit("m.sfit", command = shows), "^/my/solver[|][|]/my/gdal$")
})

test_that("text that is unmarked in the C locale stays UTF-8", {
  withr::local_locale(c(LC_CTYPE = "C"))
  bytes <- charToRaw("\u0141\u0105ka")
  expect_identical(charToRaw(as_utf8(rawToChar(bytes))), bytes)
})
