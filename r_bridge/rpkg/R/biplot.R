# The samples on two components, under the predictors and the responses as arrows.

biplot.dpp <- function(x, choices = 1:2, top = 10, newx = NULL, ...) {
  if (x$rank < 2) {
    refuse("A biplot needs two components, and this fit has ", x$rank, ". Use plot().")
  }
  if (!is.numeric(choices) || length(intersect(choices, seq_len(x$rank))) != 2 ||
        length(choices) != 2) {
    refuse("`choices` must be two different components from 1 to the rank, which is ", x$rank, ".")
  }
  scores <- if (is.null(newx)) x$sample_scores else predict(x, newx, type = "scores")
  if (is.null(scores) || ncol(scores) < max(choices)) {
    refuse("This fit keeps no scores of its samples on those components. Pass `newx`.")
  }
  if (is.null(newx) && any(lengths(list(...)[c("col", "pch", "bg", "cex")]) > 1)) {
    refuse("The samples that a fit keeps are in no known order. To mark each, pass `newx` too.")
  }
  scores <- t((t(scores[, choices, drop = FALSE]) - x$score_mean[choices]) / x$strength[choices])
  sides <- list(
    scores = scores,
    predictors = standardized_weights(x)[, choices, drop = FALSE],
    responses = standardized_loadings(x)[, choices, drop = FALSE]
  )
  before <- graphics::par(mfrow = c(1, 2), pty = "s")
  on.exit(graphics::par(before))
  half_biplot(scores, sides$predictors, choices, top, "Predictors", "weight", "#3B6FB6", ...)
  half_biplot(scores, sides$responses, choices, top, "Responses", "loading", "#C4504A", ...)
  invisible(sides)
}

# The longest arrow ends on a circle of three standard deviations of the scores.
half_biplot <- function(scores, values, choices, top, side, unit, ink, ...) {
  rows <- largest(rowSums(values^2), top)
  longest <- sqrt(sum(values[rows[1], ]^2))
  tips <- 3 * values[rows, , drop = FALSE] / longest
  limits <- c(-1, 1) * max(4.6, abs(scores))
  draw(plot, list(
    x = scores[, 1], y = scores[, 2], xlim = limits, ylim = limits, pch = 20, cex = 0.6,
    col = "grey75", main = side, xlab = paste("Component", choices[1]),
    ylab = paste("Component", choices[2])
  ), ...)
  graphics::mtext(sprintf("The circle is a %s of %.2g.", unit, longest), line = 0.3, cex = 0.8)
  graphics::symbols(0, 0, circles = 3, inches = FALSE, add = TRUE, fg = "grey75")
  # arrows() warns of any that is too short to have a direction on the page.
  suppressWarnings(graphics::arrows(0, 0, tips[, 1], tips[, 2], length = 0.06, col = ink))
  places <- name_places(tips, 1.2 * graphics::strheight("M", cex = 0.8))
  graphics::segments(tips[, 1], tips[, 2], places[, 1], places[, 2], col = ink, lty = 3)
  graphics::text(
    places, short_labels(rownames(values), rows),
    pos = ifelse(tips[, 1] >= 0, 4, 2), offset = 0.1, cex = 0.7, col = ink, xpd = NA
  )
}

# Around the circle, moved up or down on each side so that no two names overlap.
name_places <- function(tips, line) {
  places <- 3.1 * tips / sqrt(rowSums(tips^2))
  for (rows in split(seq_len(nrow(tips)), tips[, 1] >= 0)) {
    rows <- rows[order(places[rows, 2])]
    steps <- line * seq_along(rows)
    slack <- places[rows, 2] - steps
    places[rows, 2] <- (cummax(slack) + rev(cummin(rev(slack)))) / 2 + steps
  }
  places[, 1] <- ifelse(tips[, 1] >= 0, 1, -1) * sqrt(pmax(3.1^2 - places[, 2]^2, line^2))
  places
}
