#' Predict at points or on a map
#'
#' Evaluates the right side of the model's `fit`: at its own points, at new ones, in a changed
#' landscape, or over a map. Intervals include the uncertainty of any scale.
#'
#' @param object A fit from [spatialfit()].
#' @param newdata New points: a data frame, an `sf` object, a `SpatVector` or a path. The cells of a
#'   `SpatRaster` count as points, with its layers as their columns.
#' @param interval `"confidence"` for the limits of the prediction itself, or `"prediction"` for
#'   those of a new response.
#' @param level The interval's confidence level.
#' @param data A list of tables to use in place of the fit's, such as a changed landscape.
#' @param grid Predict on a map: the size of its square cells, or the name of one of the model's
#'   raster tables, whose cells to take. For a large raster, that is far faster than `newdata`.
#' @param extent The map's extent, in the points' coordinates: `c(xmin, xmax, ymin, ymax)` as in
#'   terra, a `SpatExtent`, or an sf `bbox`. By default it covers the points, or the whole raster.
#' @param at A list with the value, all over the map, of each other column that the model uses.
#' @param filename A `.tif` file to keep the map in. By default the map is in memory.
#' @param type Only `"response"`: a model has no hidden link.
#' @param ... Not used.
#' @return A vector with a value for each row of `newdata`, and `NA` where the model leaves a row
#'   out. With an interval, a matrix with the columns `fit`, `lwr` and `upr`. For a `grid`, or a
#'   raster as `newdata`, a `SpatRaster` with those layers.
#' @export
#' @examplesIf spatialfit_available()
#' model <- system.file("extdata", "model.sfit", package = "spatialfit")
#' fit <- spatialfit(model, intervals = FALSE)
#' predict(fit, data.frame(x = c(20, 50), y = 50), interval = "confidence")
#' \donttest{
#' if (requireNamespace("terra", quietly = TRUE)) terra::plot(predict(fit, grid = 2))
#' }
predict.spatialfit <- function(object, newdata = NULL,
                               interval = c("none", "confidence", "prediction"), level = 0.95,
                               data = list(), grid = NULL, extent = NULL, at = list(),
                               filename = NULL, type = "response", ...) {
  check_no_dots(...)
  choose_one(type, "response", "type")
  interval <- choose_one(interval, c("none", "confidence", "prediction"), "interval")
  check_level(level)
  check_named(data, "data", "data = list(land = land)")
  check_named(at, "at", "at = list(depth = 2)")
  arguments <- c(
    if (interval != "none") flag_word("--interval", interval), flag_word("--level", level)
  )
  points_name <- names(object$result$data)[1]
  if (points_name %in% names(data)) {
    if (!is.null(newdata)) abort("usage", "the points are given twice: in 'newdata' and in 'data'")
    newdata <- data[[points_name]]
    data <- data[names(data) != points_name]
  }
  if (!is.null(grid)) {
    if (!is.null(newdata)) abort("usage", "give either 'newdata' or 'grid'")
    arguments <- c(arguments, map_words(grid, extent), pair_words("--at", at))
    return(predict_map(object, data, arguments, filename))
  }
  if (!is.null(extent) || length(at) || !is.null(filename)) {
    abort("usage", "'extent', 'at' and 'filename' describe a map, so they need 'grid'")
  }
  newdata <- unwrapped(newdata)
  if (inherits(newdata, "SpatRaster")) {
    return(predict_cells(object, newdata, data, arguments))
  }
  if (is.null(newdata) && !length(data) && interval == "none") {
    return(by_point(object, object$fitted$fitted))
  }
  values <- predict_points(object, newdata, data, arguments)
  if (interval == "none") stats::setNames(values[, 1], rownames(values)) else values
}

prediction_names <- c(predicted = "fit", lower = "lwr", upper = "upr")

# Run `spatialfit predict` in `scratch`, and give the path of its `output`.
run_predict <- function(fit, scratch, data, arguments, output) {
  paths <- unpack_tables(pack_tables(data), file.path(scratch, "new"))
  request <- list(
    task = "predict", saved = unpack_fit(fit, file.path(scratch, "fit")),
    arguments = c(arguments, pair_words("--data", paths), flag_word("--output", output))
  )
  warn_all(ask(command_for(fit), scratch, request)$diagnostics)
  output
}

# A matrix with a row for each of the new points, or with NULL for each of the fit's own.
predict_points <- function(fit, points, data, arguments) {
  scratch <- local_scratch()
  data <- as.list(data)
  data[[names(fit$result$data)[1]]] <- points
  path <- run_predict(fit, scratch, data, arguments, file.path(scratch, "predicted.csv"))
  table <- utils::read.csv(path, colClasses = "character", check.names = FALSE, encoding = "UTF-8")
  has_interval <- any(startsWith(arguments, "--interval"))
  columns <- prediction_names[if (has_interval) 1:3 else 1]
  numbers <- as.numeric(unlist(table[names(columns)]))
  values <- matrix(numbers, nrow(table), dimnames = list(table$row, unname(columns)))

  if (is.null(points)) {
    rows <- fit$saved$rows
    labels <- rownames(fit$fitted)
  } else if (is.character(points)) {
    return(values)
  } else {
    labels <- rownames(attribute_table(points))
    rows <- seq_along(labels)
  }
  values <- values[match(rows, as.integer(table$row)), , drop = FALSE]
  rownames(values) <- labels
  values
}

predict_cells <- function(fit, cells, data, arguments) {
  rasters <- names(Filter(function(table) !is.null(table$transform), fit$result$data))
  if (length(rasters) && !length(data) && terra::hasValues(cells)) {
    inform(
      "Predicting at the cells of 'newdata', in the landscape of the fit. For a changed one, ",
      "use data = list(", rasters[1], " = ...) and grid = \"", rasters[1], "\"."
    )
  }
  centres <- terra::xyFromCell(cells, seq_len(terra::ncell(cells)))
  points <- terra::vect(centres, crs = terra::crs(cells))
  if (terra::hasValues(cells)) terra::values(points) <- terra::values(cells, dataframe = TRUE)
  values <- predict_points(fit, points, data, arguments)
  terra::rast(cells, nlyrs = ncol(values), names = colnames(values), vals = unname(values))
}

predict_map <- function(fit, data, arguments, filename) {
  need_package("terra", "a map")
  scratch <- local_scratch()
  if (!is.null(filename)) {
    check_path(filename, "filename")
    if (!grepl("[.]tiff?$", filename, ignore.case = TRUE)) {
      abort("usage", "'filename' must end in .tif")
    }
  }
  path <- absolute_path(filename %||% file.path(scratch, "map.tif"))
  map <- terra::rast(run_predict(fit, scratch, data, arguments, path))
  # terra takes a small map with no reference system to be in degrees.
  if (!nzchar(gdal_info(path)$coordinateSystem$wkt %||% "")) terra::crs(map) <- ""
  if (is.null(filename)) map <- terra::setValues(terra::rast(map), terra::values(map))
  names(map) <- unname(prediction_names[seq_len(terra::nlyr(map))])
  map
}

map_words <- function(grid, extent) {
  if (!is_string(grid) && !is_number(grid)) {
    abort("usage", "'grid' must be a cell size, or the name of one of the model's rasters")
  }
  if (is.null(extent)) {
    return(flag_word("--grid", grid))
  }
  if (inherits(extent, "SpatExtent")) {
    extent <- c(extent$xmin, extent$xmax, extent$ymin, extent$ymax)
  }
  corners <- c("xmin", "ymin", "xmax", "ymax")
  if (!is.numeric(extent) || length(extent) != 4 || !all(is.finite(extent))) {
    abort("usage", "'extent' must be c(xmin, xmax, ymin, ymax), a SpatExtent or a bbox")
  }
  extent <- unclass(extent)[if (all(corners %in% names(extent))) corners else c(1, 3, 2, 4)]
  if (any(extent[3:4] <= extent[1:2])) {
    abort("usage", "'extent' is empty. Its order is c(xmin, xmax, ymin, ymax).")
  }
  c(flag_word("--grid", grid), "--extent", as_word(unname(extent)))
}
