# Describe a SpatRaster to the command as a GDAL virtual raster (VRT).
#
# A VRT is a small XML file that points at the bands of other files. So a raster on disk is not
# copied, and yet all that was set in R is kept: the choice and names of its layers, its classes,
# reference system, extent, window, NA flag and scaling. Only layers in memory are written out.

# The VRT and any GeoTIFF, as raw vectors by file name.
pack_raster <- function(x, name, stem) {
  if (!terra::hasValues(x)) abort("data", "the raster '", name, "' has no values")
  layers <- lapply(seq_len(terra::nlyr(x)), function(i) x[[i]])
  paths <- vapply(layers, function(layer) terra::sources(layer), "")
  if (any(startsWith(basename(paths), "spat_"))) {
    warn(
      "temporary-raster",
      paste0("the raster '", name, "' is in a file that terra deletes when R ends"),
      "To predict from this fit in another session, use terra::writeRaster() before fitting."
    )
  }
  described <- lapply(stats::setNames(nm = unique(paths[nzchar(paths)])), gdal_info)
  sources <- Map(function(layer, path) {
    if (nzchar(path)) source_on_disk(layer, path, described[[path]])
  }, layers, paths)

  cells <- list()
  if (length(copied <- which(vapply(sources, is.null, NA)))) {
    file <- paste0(stem, ".tif")
    cells[[file]] <- geotiff_bytes(x[[copied]])
    sources[copied] <- lapply(seq_along(copied), function(band) {
      list(path = file, relative = 1, band = band, type = "Float64", nodata = NaN, corner = c(0, 0))
    })
  }
  vrt <- charToRaw(paste(as_utf8(vrt_lines(x, layers, sources)), collapse = "\n"))
  c(stats::setNames(list(vrt), paste0(stem, ".vrt")), cells)
}

gdal_info <- function(path) {
  lines <- terra::describe(path, options = c("-json", "-nomd", "-norat", "-noct"))
  if (!jsonlite::validate(text <- paste(lines, collapse = "\n"))) {
    abort("data", "cannot read the raster ", path, ". Has it been moved or deleted?")
  }
  jsonlite::parse_json(text)
}

# Where a layer's cells are in its file, and how the stored numbers become values.
# NULL if the file does not lie north up: terra turns such a file, so its cells must be copied.
source_on_disk <- function(layer, path, info) {
  transform <- unlist(info$geoTransform)
  if (length(transform) != 6 || any(transform[c(3, 5)] != 0) || transform[6] > 0) {
    return(NULL)
  }
  number <- terra::sources(layer, bands = TRUE)$bands
  band <- info$bands[[number]]
  scaling <- terra::scoff(layer)
  flag <- (terra::NAflag(layer) - scaling[2]) / scaling[1] # terra looks for it after scaling
  if (!startsWith(band$type, "Float") && isTRUE(all.equal(flag, round(flag)))) flag <- round(flag)
  missing <- c(as.numeric(band$noDataValue), flag[!is.na(flag)])
  corner <- c(0, 0)
  if (terra::window(layer)) {
    whole <- terra::deepcopy(layer)
    terra::window(whole) <- NULL
    shift <- c(terra::xmin(layer) - terra::xmin(whole), terra::ymax(whole) - terra::ymax(layer))
    corner <- round(shift / terra::res(layer))
  }
  list(
    path = path, relative = 0, band = number, type = band$type, corner = corner,
    nodata = if (length(missing)) missing[1], also_missing = if (length(missing) > 1) missing[2],
    scale = scaling[1], offset = scaling[2]
  )
}

geotiff_bytes <- function(x) {
  path <- file.path(local_scratch(), "cells.tif")
  x <- terra::deepcopy(x)
  levels(x) <- NULL # with classes or colours, terra would write bytes
  for (layer in which(terra::has.colors(x))) terra::coltab(x, layer = layer) <- NULL
  options <- c("COMPRESS=DEFLATE", "TILED=YES")
  terra::writeRaster(x, path, datatype = "FLT8S", NAflag = NaN, gdal = options, progress = 0)
  read_bytes(path)
}

vrt_lines <- function(x, layers, sources) {
  size <- c(terra::ncol(x), terra::nrow(x))
  transform <- c(terra::xmin(x), terra::xres(x), 0, terra::ymax(x), 0, -terra::yres(x))
  c(
    sprintf('<VRTDataset rasterXSize="%.0f" rasterYSize="%.0f">', size[1], size[2]),
    if (nzchar(terra::crs(x))) element("SRS", terra::crs(x)),
    element("GeoTransform", toString(as_word(transform))),
    unlist(Map(band_lines, layers, sources, seq_along(layers), list(size))),
    "</VRTDataset>"
  )
}

band_lines <- function(layer, source, number, size) {
  rectangle <- function(tag, corner) {
    form <- '<%s xOff="%.0f" yOff="%.0f" xSize="%.0f" ySize="%.0f"/>'
    sprintf(form, tag, corner[1], corner[2], size[1], size[2])
  }
  # A complex source skips the cells that hold its NODATA, and they keep the band's.
  kind <- if (is.null(source$also_missing)) "SimpleSource" else "ComplexSource"
  c(
    sprintf('<VRTRasterBand dataType="%s" band="%d">', source$type, number),
    element("Description", names(layer)),
    element("NoDataValue", source$nodata),
    element("Scale", source$scale),
    element("Offset", source$offset),
    if (terra::is.factor(layer)) class_lines(layer),
    sprintf("<%s>", kind),
    element("SourceFilename", source$path, sprintf(' relativeToVRT="%d"', source$relative)),
    element("SourceBand", source$band),
    rectangle("SrcRect", source$corner),
    rectangle("DstRect", c(0, 0)),
    element("NODATA", source$also_missing),
    sprintf("</%s>", kind),
    "</VRTRasterBand>"
  )
}

# A layer's attribute table. The command names the classes by the column that has the layer's name.
class_lines <- function(layer) {
  table <- terra::cats(layer)[[1]]
  active <- table[[terra::activeCat(layer) + 1]]
  others <- table[-1][names(table)[-1] != names(layer)]
  columns <- c(list(value = table[[1]]), stats::setNames(list(active), names(layer)), others)
  # GDAL's numbers: the types real and string, and the uses code, name and generic.
  types <- ifelse(vapply(columns, is.numeric, NA), 1, 2)
  uses <- c(5, 2, rep(0, length(others)))
  cells <- lapply(unname(columns), function(column) {
    element("F", ifelse(is.na(column), "", as_word(column)))
  })
  c(
    "<GDALRasterAttributeTable>",
    sprintf(
      '<FieldDefn index="%d">%s<Type>%d</Type><Usage>%d</Usage></FieldDefn>',
      seq_along(columns) - 1, element("Name", names(columns)), types, uses
    ),
    sprintf('<Row index="%d">%s</Row>', seq_len(nrow(table)) - 1, do.call(paste0, cells)),
    "</GDALRasterAttributeTable>"
  )
}

# An XML element for each value; none for NULL.
element <- function(tag, values, attributes = "") {
  text <- gsub("&", "&amp;", as_utf8(as_word(values)), fixed = TRUE)
  text <- gsub(">", "&gt;", gsub("<", "&lt;", text, fixed = TRUE), fixed = TRUE)
  sprintf("<%s%s>%s</%s>", tag, attributes, text, tag)
}
