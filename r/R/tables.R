# Turn users' tables into files that the command reads.
#
# A packed table is plain data, so that a fit can keep it through saveRDS(). It has either the
# `path` of a user's file, or `files`: raw vectors by file name, the first of which is the table.

pack_tables <- function(data) {
  check_named(data, "data", "data = list(plots = plots)")
  # File names must differ on a disk that ignores case.
  stems <- gsub("[^A-Za-z0-9_]", "_", names(data))
  clashes <- duplicated(tolower(stems))
  stems[clashes] <- paste0(stems[clashes], "-", which(clashes))
  Map(pack_table, as.list(data), names(data), stems)
}

pack_table <- function(x, name, stem) {
  if (is_string(x)) {
    return(list(path = absolute_path(x)))
  }
  x <- unwrapped(x)
  files <- if (inherits(x, "SpatRaster")) {
    pack_raster(x, name, stem)
  } else if (inherits(x, c("sf", "sfc", "SpatVector"))) {
    pack_layer(x, name, stem)
  } else if (is.data.frame(x)) {
    stats::setNames(list(serialize(as.data.frame(x), NULL)), paste0(stem, ".rds"))
  } else {
    abort(
      "usage", "'", name, "' is no data frame and no path, but of class ", class(x)[1],
      ". An sf object, a SpatVector or a SpatRaster also works."
    )
  }
  list(files = files, is_raster = inherits(x, "SpatRaster"))
}

unwrapped <- function(x) {
  if (inherits(x, c("PackedSpatRaster", "PackedSpatVector"))) terra::unwrap(x) else x
}

# A vector layer as a GeoPackage, which keeps its reference system and every digit.
pack_layer <- function(x, name, stem) {
  path <- file.path(local_scratch(), paste0(stem, ".gpkg"))
  # A GeoPackage's own columns must not take the name of one of the user's, such as `fid`.
  options <- c("FID=spatialfit_row", "GEOMETRY_NAME=spatialfit_shape", "SPATIAL_INDEX=NO")
  if (inherits(x, "sfc")) x <- sf::st_sf(geometry = x)
  if (!nrow(x)) abort("data", "'", name, "' has no rows")
  columns <- Filter(function(cells) is.atomic(cells) && !is.matrix(cells), attribute_table(x))
  columns[] <- lapply(columns, plain_column)
  if (length(twice <- names(columns)[duplicated(tolower(names(columns)))])) {
    abort(
      "data", "'", name, "' has two columns called '", twice[1], "', apart from case. Rename one."
    )
  }
  if (inherits(x, "SpatVector")) {
    x <- x[, 0]
    if (length(columns)) terra::values(x) <- columns
    terra::writeVector(x, path, filetype = "GPKG", options = options)
  } else {
    x <- sf::st_sf(columns, spatialfit_shape = sf::st_geometry(x))
    suppressMessages(sf::st_write(x, path, layer_options = options, quiet = TRUE))
  }
  stats::setNames(list(read_bytes(path)), basename(path))
}

# A column as doubles or as text, spelt as in a data frame. Of the other types, some lose their
# missing values on the way to a file: terra writes a logical NA as TRUE.
plain_column <- function(cells) {
  if (inherits(cells, "POSIXct")) {
    return(format(cells, "%Y-%m-%dT%H:%M:%SZ", tz = "UTC"))
  }
  if (is.numeric(cells) && !inherits(cells, "integer64") || inherits(cells, "difftime")) {
    return(as.numeric(cells))
  }
  text <- as_utf8(as.character(cells))
  replace(text, is.na(text), "")
}

# The columns of a data frame or a vector layer, without any geometry.
attribute_table <- function(x) {
  if (inherits(x, "SpatVector")) {
    values <- terra::values(x)
    return(if (length(values)) values else data.frame(row.names = seq_len(nrow(x))))
  }
  if (inherits(x, c("sf", "sfc"))) {
    need_package("sf", "an sf object")
    x <- sf::st_drop_geometry(sf::st_sf(x))
  }
  as.data.frame(x)
}

# Write the packed tables in the folder of a saved fit, and give the path of each by its name.
unpack_tables <- function(tables, folder) {
  store <- file.path(folder, "tables")
  lapply(tables, function(table) {
    if (length(table$files)) make_folder(store)
    paths <- file.path(store, names(table$files))
    Map(writeBin, table$files, paths)
    table$path %||% paths[1]
  })
}

# A function that undoes `unpack_tables()`, so that a failed fit spoils no earlier saved one.
table_restorer <- function(tables, folder) {
  paths <- file.path(folder, "tables", unlist(lapply(tables, function(table) names(table$files))))
  earlier <- lapply(stats::setNames(nm = paths[file.exists(paths)]), read_bytes)
  function() {
    unlink(paths, expand = FALSE)
    Map(writeBin, earlier, names(earlier))
  }
}

# Write what the command needs of a fit in `folder`, and give the path of its fit.json.
unpack_fit <- function(fit, folder) {
  make_folder(folder)
  unpack_tables(fit$saved$tables, folder)
  path <- file.path(folder, "fit.json")
  write_utf8(fit$saved$document, path)
  path
}

make_folder <- function(path) {
  dir.create(path, showWarnings = FALSE, recursive = TRUE)
  if (!dir.exists(path) || file.access(path, 2) != 0) abort("usage", "cannot write in ", path)
}

read_bytes <- function(path) readBin(path, "raw", file.size(path))
