# Build the fit that users get from the command's answer.

# `data` is the user's list of tables, and `saved` is what is needed to give the fit back to the
# command: its packed `tables`, the `settings` of its search, and any `command` that was named.
new_fit <- function(answer, data, saved, call) {
  value <- answer$value
  if (is.null(value)) abort("usage", "the command made no fit. Is --help among the flags?")
  tables <- lapply(value$tables, as_frame)
  result <- jsonlite::parse_json(value$document)
  points <- unwrapped(data[[names(result$data)[1]]]) # the points are the first table
  from_r <- !is.null(points) && !is.character(points)
  rows <- if (from_r) as.integer(tables$fitted$row)

  diagnostics <- answer$diagnostics
  if (result$status == "interrupted") {
    diagnostics <- add_diagnostic(
      diagnostics, "interrupted", "the search was interrupted, so a better fit may exist"
    )
  }
  estimates <- tables$estimates
  interval_columns <- c("estimate", "level", "lower", "upper")
  saved <- c(saved, list(
    document = value$document,
    terms = cbind(term = term_names(estimates), tables$terms),
    points = tables$points,
    reach = tables$reach,
    rows = as.integer(tables$fitted$row),
    geometry = if (from_r) geometry_of(points, rows),
    added_columns = unlist(value$added_columns),
    status_in_words = value$status_in_words,
    objective_name = value$objective_name,
    observations = value$observations,
    sigma = value$sigma
  ))
  structure(class = "spatialfit", list(
    estimates = estimates,
    intervals = if (all(interval_columns %in% names(estimates))) estimates[interval_columns],
    fitted = fitted_frame(tables$fitted, saved$added_columns, if (from_r) points, rows),
    curves = tables$curves,
    status = result$status,
    statistics = statistics_frame(result),
    response = tables$response,
    diagnostics = diagnostics,
    result = result,
    call = call,
    saved = saved
  ))
}

# A data frame from JSON's columns. A column of nothing but nulls holds numbers.
as_frame <- function(columns) {
  columns <- lapply(columns, function(cells) {
    absent <- lengths(cells) == 0
    if (all(absent)) {
      return(rep(NA_real_, length(cells)))
    }
    cells[absent] <- NA
    unlist(cells)
  })
  list2DF(columns)
}

# A data frame from JSON's rows.
rows_as_frame <- function(rows) {
  as_frame(lapply(stats::setNames(nm = names(rows[[1]])), function(name) lapply(rows, `[[`, name)))
}

term_names <- function(estimates) {
  has_level <- nzchar(estimates$level)
  make.unique(paste0(estimates$estimate, ifelse(has_level, paste0("[", estimates$level, "]"), "")))
}

statistics_frame <- function(result) {
  numbers <- c(
    "objective", "bound", "points", "points_left_out", "parameters", "r_squared", "rmse",
    "log_likelihood", "aic", "aicc", "bic"
  )
  values <- lapply(stats::setNames(nm = numbers), function(key) as.numeric(result[[key]] %||% NA))
  data.frame(status = result$status, proven = result$proven %||% NA_character_, values)
}

# The user's own `points` keep their types and row names. Those of a file come as text.
fitted_frame <- function(fitted, added, points, rows) {
  if (is.null(points)) {
    fitted[] <- lapply(fitted, numbers_if_plain)
    return(fitted)
  }
  own <- attribute_table(points)[rows, , drop = FALSE]
  clashes <- names(own) %in% added
  names(own)[clashes] <- paste0(names(own)[clashes], "_input")
  own[added] <- fitted[added]
  own
}

# A label such as 007 stays text.
numbers_if_plain <- function(column) {
  if (!is.character(column) || any(grepl("^-?0[0-9]", column))) {
    return(column)
  }
  converted <- utils::type.convert(column, as.is = TRUE, numerals = "no.loss")
  if (is.numeric(converted)) converted else column
}

# The geometry of some rows, in a form that survives saveRDS(); NULL for a plain data frame.
geometry_of <- function(points, rows) {
  if (inherits(points, "SpatVector")) {
    terra::wrap(points[rows, 0])
  } else if (inherits(points, c("sf", "sfc"))) {
    sf::st_geometry(points)[rows]
  }
}

# Fit the model again with more `arguments`, for what only a fit in progress can compute.
refit <- function(fit, arguments, progress) {
  check_flag(progress, "progress")
  scratch <- local_scratch()
  folder <- file.path(scratch, "fit")
  # Of two flags the last counts, so these undo any outputs that the fit's own flags asked for.
  plain <- c("--no-figures", "--no-intervals", "--bootstrap=0", "--test=0")
  unused_report <- if (any(startsWith(fit$saved$settings, "--report"))) {
    flag_word("--report", file.path(scratch, "report.html"))
  }
  request <- list(
    task = "fit", saved = unpack_fit(fit, folder), out = folder,
    arguments = c(fit$saved$settings, plain, unused_report, arguments)
  )
  answer <- ask(command_for(fit), scratch, request, progress)
  again <- new_fit(answer, list(), list(), fit$call)
  is_new <- !again$diagnostics$message %in% fit$diagnostics$message
  failed <- again$diagnostics$code == "step-failed"
  if (any(failed)) abort("command", again$diagnostics$message[failed])
  warn_all(again$diagnostics[is_new, ])
  check_same_fit(fit, again$statistics$objective)
  again
}

check_same_fit <- function(fit, objective, name = "the model") {
  before <- fit$statistics$objective
  if (!isTRUE(all.equal(before, objective, tolerance = 1e-5))) {
    warn(
      "refit-differs",
      sprintf(
        "%s had to be fitted again, and its objective is now %.7g, not %.7g", name, objective,
        before
      ),
      "This result is of the new fit. The first was cut short, or one of its files has changed."
    )
  }
}
