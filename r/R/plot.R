#' Plot a fit
#'
#' Draws with base graphics. For other graphics, the numbers are in `x$curves`, `x$response` and
#' `x$fitted`. [write_report()] has maps and more checks.
#'
#' @param x A fit from [spatialfit()].
#' @param which One of:
#'   * `"influence"`: each level's influence against distance, with a band if the fit had a
#'     `bootstrap`. It is the default for a model with a sum.
#'   * `"response"`: the prediction against each sum or mean, with its confidence band.
#'   * `"residuals"`: quantile residuals, or failing those plain ones, against the fitted values.
#'   * `"qq"`: quantile residuals against normal quantiles.
#'   * `"agreement"`: measured against fitted values.
#' @param ... Arguments for [graphics::plot.default()], such as `main` or `xlim`.
#' @return The data frame that was drawn, invisibly.
#' @export
#' @examplesIf spatialfit_available()
#' model <- system.file("extdata", "model.sfit", package = "spatialfit")
#' fit <- spatialfit(model, intervals = FALSE)
#' plot(fit)
#' plot(fit, "residuals")
plot.spatialfit <- function(x, which = NULL, ...) {
  draw <- list(
    influence = plot_influence, response = plot_response, residuals = plot_residuals, qq = plot_qq,
    agreement = plot_agreement
  )
  which <- which %||% if (is.null(x$curves)) "residuals" else "influence"
  invisible(draw[[choose_one(which, names(draw), "which")]](x, list(...)))
}

plot_influence <- function(fit, options) {
  curves <- fit$curves %||% abort("usage", "this fit has no influence curves")
  in_panels(split_in_order(curves, curves$table), function(panel) {
    heights <- c(0, panel$influence, panel[["lower"]], panel[["upper"]])
    label <- paste("Influence of", panel$table[1])
    new_plot(panel$distance, heights, options, xlab = "Distance", ylab = label)
    graphics::abline(h = 0, col = "grey")
    levels <- split_in_order(panel, panel$level)
    colours <- grDevices::hcl.colors(length(levels), "Dark 3")
    for (i in seq_along(levels)) {
      draw_curve(levels[[i]]$distance, levels[[i]]$influence, levels[[i]], colours[i])
    }
    if (length(levels) > 1) {
      graphics::legend("topright", legend = names(levels), col = colours, lwd = 2, bty = "n")
    }
  })
  curves
}

plot_response <- function(fit, options) {
  curves <- fit$response %||% abort("usage", "this fit has no sum to plot the response against")
  in_panels(split_in_order(curves, curves$covariate), function(curve) {
    values <- fit$fitted[[curve$covariate[1]]]
    heights <- c(fit$fitted$measured, curve$predicted, curve$lower, curve$upper)
    new_plot(curve$value, heights, options, xlab = curve$covariate[1], ylab = "Response")
    graphics::points(values, fit$fitted$measured, col = "grey50")
    draw_curve(curve$value, curve$predicted, curve, "black")
  })
  curves
}

plot_residuals <- function(fit, options) {
  type <- if (is.null(fit$saved$points$quantile)) "response" else "quantile"
  drawn <- data.frame(fitted = fitted(fit), residual = residuals(fit, type))
  label <- if (type == "quantile") "Quantile residual" else "Residual"
  scatter(drawn, options, xlab = "Fitted", ylab = label, slope = 0)
}

plot_qq <- function(fit, options) {
  quantiles <- stats::qqnorm(residuals(fit, "quantile"), plot.it = FALSE)
  drawn <- data.frame(normal = quantiles$x, residual = quantiles$y)
  scatter(drawn, options, xlab = "Normal quantile", ylab = "Quantile residual", slope = 1)
}

plot_agreement <- function(fit, options) {
  drawn <- data.frame(fitted = fitted(fit), measured = fit$fitted$measured)
  scatter(drawn, options, xlab = "Fitted", ylab = "Measured", slope = 1)
}

# The second column against the first, with a line through the origin.
scatter <- function(drawn, options, xlab, ylab, slope) {
  defaults <- list(x = drawn[[1]], y = drawn[[2]], xlab = xlab, ylab = ylab)
  do.call(graphics::plot.default, utils::modifyList(defaults, options))
  graphics::abline(0, slope, col = "grey")
  drawn
}

# Empty axes that hold these values.
new_plot <- function(x, y, options, xlab, ylab) {
  defaults <- list(
    x = range(x, finite = TRUE), y = range(y, finite = TRUE), type = "n", xlab = xlab, ylab = ylab
  )
  do.call(graphics::plot.default, utils::modifyList(defaults, options))
}

# A line, over the band between any `lower` and `upper` of `band`.
draw_curve <- function(x, y, band, colour) {
  known <- which(is.finite(band[["lower"]]) & is.finite(band[["upper"]]))
  if (length(known)) {
    graphics::polygon(
      c(x[known], rev(x[known])), c(band$lower[known], rev(band$upper[known])),
      col = grDevices::adjustcolor(colour, 0.2), border = NA
    )
  }
  graphics::lines(x, y, col = colour, lwd = 2)
}

split_in_order <- function(frame, labels) split(frame, factor(labels, unique(labels)))

in_panels <- function(parts, draw) {
  if (length(parts) > 1) {
    before <- graphics::par(mfrow = grDevices::n2mfrow(min(length(parts), 9)))
    on.exit(graphics::par(before))
  }
  lapply(parts, draw)
}
