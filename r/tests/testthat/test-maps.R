skip_if_not_installed("terra")
skip_if_not_installed("sf")

classes <- data.frame(
  id = c(1, 2, 300), cover = c("\u0142\u0105ka", "oak & <ash>", "town"), cost = 3:1 / 2
)
blank <- terra::rast(
  terra::ext(5e5, 5e5 + 600, 5e6, 5e6 + 400), resolution = 10, crs = "EPSG:32633"
)
withr::with_seed(1, {
  cover <- terra::setValues(blank, sample(classes$id, terra::ncell(blank), TRUE))
  height <- terra::setValues(blank, sample(0:9, terra::ncell(blank), TRUE))
  wet <- terra::setValues(blank, runif(terra::ncell(blank)))
  sites <- data.frame(east = 5e5 + runif(30, 150, 450), north = 5e6 + runif(30, 120, 280), fid = 1)
})
height[seq(1, 2400, 7)] <- NA

# The mean of one value for each cell of a raster, within 45 m of each site.
buffer_mean <- function(raster, values) {
  centres <- terra::xyFromCell(raster, seq_len(terra::ncell(raster)))
  mapply(function(east, north) {
    mean(values[(centres[, 1] - east)^2 + (centres[, 2] - north)^2 <= 45^2], na.rm = TRUE)
  }, sites$east, sites$north)
}

test_that("a raster is seen as R sees it, and its layers on disk are not copied", {
  needs_command()
  folder <- withr::local_tempdir("maps & more ")
  path <- file.path(folder, "stack.tif")
  terra::writeRaster(c(height, cover), path, datatype = "INT2S")
  disk_cover <- terra::rast(path, lyrs = 2)
  levels(disk_cover) <- classes
  disk_height <- terra::rast(path, lyrs = 1)
  terra::scoff(disk_height) <- cbind(0.5, 10)
  terra::NAflag(disk_height) <- 12
  land <- c(disk_cover, wet, disk_height)
  names(land) <- c("use", "wet", "height")
  cells <- terra::values(land)
  expect_false(12 %in% cells[, "height"])
  cost <- classes$cost[match(cells[, "use"], classes$id)]

  sites$y <- buffer_mean(land, cells[, "use"] == 1) + 2 * buffer_mean(land, cells[, "use"] == 2) +
    3 * buffer_mean(land, cost > 0.7 & cells[, "wet"] > 0.5) +
    4 * buffer_mean(land, cells[, "height"])
  points <- sf::st_as_sf(sites, coords = 1:2, crs = 32633)
  fit <- quietly(spatialfit("
    objects land; points sites; estimate a; estimate b; estimate c; estimate d;
    fit sites.y = a * mean(land within 45: land.value == \"\u0142\u0105ka\")
      + b * mean(land within 45: land.use == \"oak & <ash>\")
      + c * mean(land within 45: land.cost > 0.7 and land.wet > 0.5)
      + d * mean(land within 45: land.height);
  ", list(land = land, sites = points), intervals = FALSE))
  expect_equal(coef(fit), c(a = 1, b = 2, c = 3, d = 4), tolerance = 1e-6)
  expect_identical(fit$result$data$land$crs, "WGS 84 / UTM zone 33N")
  expect_named(pack_tables(list(land = land[[c(1, 3)]]))$land$files, "land.vrt")
  expect_identical(list.files(folder), "stack.tif")

  skip_if_not_installed("generics")
  augmented <- generics::augment(unserialize(serialize(fit, NULL)))
  expect_identical(sf::st_geometry(augmented), sf::st_geometry(points))
  expect_same(augmented$.fitted, sites$y)
})

test_that("a window, a raster in memory and layers in other systems work, after saving too", {
  needs_command()
  path <- withr::local_tempfile(fileext = ".tif")
  terra::writeRaster(wet, path, datatype = "FLT8S")
  part <- terra::rast(path)
  terra::window(part) <- terra::ext(5e5 + 130, 5e5 + 470, 5e6 + 110, 5e6 + 350)
  levels(cover) <- classes
  ponds <- terra::buffer(terra::vect(cbind(5e5 + 300, 5e6 + 200), crs = "EPSG:32633"), 40)
  points <- terra::vect(as.matrix(sites[1:2]), atts = sites, crs = "EPSG:32633")
  points$kind <- rep(c("007", "\u0142"), 15)
  points$y <- buffer_mean(part, terra::values(part)) +
    2 * buffer_mean(cover, terra::values(cover) == 300) +
    3 * terra::distance(points, ponds)[, 1] / 100 + ifelse(points$kind == "007", 4, 5)
  points$y[2] <- NA
  fit <- quietly(spatialfit(
    'objects part; objects land; objects ponds; points sites;
     estimate a; estimate b; estimate c; estimate d per sites.kind;
     fit sites.y = a * mean(part within 45: part.value)
       + b * mean(land within 45: land.value == "town")
       + c * sum(ponds nearest 1: distance / 100) + d;',
    list(part = part, land = cover, ponds = terra::project(ponds, "EPSG:4326"), sites = points),
    intervals = FALSE
  ))
  expect_same(coef(fit), 1:5, 1e-5)
  expect_identical(names(coef(fit))[4:5], c("d[007]", "d[\u0142]"))
  expect_identical(rownames(fit$fitted), as.character(1:30)[-2])

  fit <- unserialize(serialize(fit, NULL))
  map <- quietly(predict(fit, grid = "land", at = list(kind = "007"), extent = terra::ext(ponds)))
  expect_identical(terra::crs(map, describe = TRUE)$code, "32633")
  centre <- terra::as.points(map)[12]
  centre$kind <- "007"
  expect_same(quietly(predict(fit, centre)), centre$fit)

  skip_if_not_installed("generics")
  augmented <- generics::augment(fit)
  expect_equal(terra::crds(augmented), terra::crds(points[-2]))
  expect_same(augmented$.fitted, points$y[-2], 1e-5)
})

test_that("a layer's columns keep their meaning and their missing values", {
  needs_command()
  columns <- data.frame(
    wet = rep(c(TRUE, FALSE, FALSE), 10), count = rep(c(1L, 4L, 2L, 9L, 7L), 6),
    kind = factor(rep(c("a", "b"), 15)), day = as.Date("2024-02-01") + (1:30)^2, y = sin(1:30)
  )
  for (i in 1:4) columns[i, i] <- NA
  own <- lm(
    y ~ 0 + kind + as.numeric(wet) + count + as.numeric(day - as.Date("2024-03-01")), columns
  )
  model <- 'points p; estimate a per p.kind; estimate b; estimate c; estimate d;
    fit p.y = a + b * p.wet + c * p.count + d * (p.day - "2024-03-01");'
  layer <- sf::st_as_sf(cbind(sites[1:2], columns), coords = 1:2)
  vector <- suppressWarnings(terra::vect(as.matrix(sites[1:2]), atts = columns))
  for (points in list(layer, vector)) {
    fit <- suppressWarnings(spatialfit(model, list(p = points), intervals = FALSE))
    expect_same(coef(fit), coef(own))
    expect_equal(fitted(fit), fitted(own))
  }
})

test_that("maps that cannot be passed are refused", {
  expect_error(pack_tables(list(land = blank)), "no values", class = "spatialfit_data_error")
  layer <- sf::st_as_sf(cbind(sites, FID = 2), coords = 1:2)
  expect_error(
    pack_tables(list(p = layer)), "two columns called 'FID'", class = "spatialfit_data_error"
  )
  expect_error(pack_tables(list(p = layer[0, ])), "no rows", class = "spatialfit_data_error")
})

test_that("an extent is read in terra's order, or by its names", {
  words <- c("--grid=5", "--extent", "1", "3", "2", "4")
  expect_identical(map_words(5, c(1, 2, 3, 4)), words)
  expect_identical(map_words(5, terra::ext(1, 2, 3, 4)), words)
  expect_identical(map_words(5, sf::st_bbox(c(xmin = 1, ymin = 3, xmax = 2, ymax = 4))), words)
  expect_error(map_words(5, c(0, 0, 100, 100)), "Its order", class = "spatialfit_usage_error")
})
