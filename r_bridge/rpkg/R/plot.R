# Base graphics of a fit. None of this needs Python.

plot.dpp <- function(x, type = if (is.null(x$cv)) "coefficients" else "cv", component = 1,
                     top = 20, ...) {
  type <- one_of(type, c("cv", "ranks", "sizes", "coefficients", "component", "stability"), "type")
  if (type %in% c("coefficients", "component") && x$rank == 0) {
    say("The model is empty: nothing was selected.")
  } else {
    switch(type,
      cv = plot_cv(x, ...),
      ranks = plot_trade_off(x, x$ranks, "rank", list(xlab = "Rank"), ...),
      sizes = plot_trade_off(x, x$sizes, "n_predictors", list(xlab = "Predictors", log = "x"), ...),
      coefficients = plot_coefficients(x, top, ...),
      component = plot_component(x, component, top, ...),
      stability = plot_stability(x, top, ...)
    )
  }
  invisible(x)
}

say <- function(text) {
  graphics::plot.new()
  graphics::text(0.5, 0.5, text)
}

# Calls a plotting function, with the user's arguments before ours.
draw <- function(painter, defaults, ...) {
  do.call(painter, utils::modifyList(defaults, list(...)))
}

# One curve for each of the best ranks: its best path of penalties, with its refits as stars.
plot_cv <- function(fit, ...) {
  if (is.null(fit$cv)) {
    refuse("This fit was not cross-validated. Fit it with cv.dpp().")
  }
  whole <- if (is.null(fit$cv$truncated)) TRUE else !fit$cv$truncated
  cv <- fit$cv[whole & fit$cv$rank > 0 & fit$cv$lambda > 0 & is.finite(fit$cv$r2 + fit$cv$lambda), ]
  if (!nrow(cv)) {
    return(plot.dpp(fit, "coefficients"))
  }
  paths <- lapply(split(cv, cv$rank), best_path)
  merit <- vapply(paths, function(path) max(path$r2 + path$chosen), numeric(1))
  paths <- paths[rank(-merit, ties.method = "first") <= 6]
  colours <- grDevices::hcl.colors(length(paths), "Dark 3")
  chosen <- fit$cv[fit$cv$chosen, ]
  limits <- range(pmax(cv$r2, -0.25), chosen$r2 + c(-1, 1) * chosen$r2_se, 0, finite = TRUE)
  draw(plot, list(
    x = cv$lambda, y = cv$r2, ylim = limits, pch = 20, col = "grey80", log = "x",
    xlab = expression(lambda), ylab = expression("Held-out" ~ R^2)
  ), ...)
  graphics::abline(h = 0, col = "grey70")
  for (k in seq_along(paths)) {
    path <- paths[[k]]
    graphics::lines(path$lambda[!path$refit], path$r2[!path$refit], col = colours[k])
    graphics::points(path$lambda, path$r2, pch = ifelse(path$refit, 8, 20), col = colours[k])
  }
  if (chosen$rank > 0 && !isTRUE(chosen$lambda > 0)) { # ridge regression, loci or a short model
    graphics::abline(h = chosen$r2, lty = 2)
    graphics::mtext("chosen", 4, at = chosen$r2, cex = 0.7)
  } else if (chosen$rank > 0) {
    graphics::abline(v = chosen$lambda, lty = 3)
    graphics::segments(chosen$lambda, chosen$r2 - chosen$r2_se, y1 = chosen$r2 + chosen$r2_se)
    graphics::points(chosen$lambda, chosen$r2, cex = 1.8)
  }
  refit <- any(cv$refit)
  legend_above(
    c(paste("rank", names(paths)), if (refit) "refit"),
    col = c(colours, "black"), pch = c(rep(19, length(paths)), 8)
  )
}

plot_trade_off <- function(fit, table, size, defaults, ...) {
  if (is.null(table)) {
    refuse("This fit has no such table. Fit it with cv.dpp(), of this version.")
  }
  table <- table[table[[size]] > 0, ]
  if (!nrow(table)) {
    return(say("No model with a predictor was scored."))
  }
  low <- table$r2 - table$r2_se
  high <- table$r2 + table$r2_se
  draw(plot, c(defaults, list(
    x = table[[size]], y = table$r2, ylim = range(low, high), type = "o", pch = 20,
    col = "#3B6FB6", ylab = expression("Held-out" ~ R^2)
  )), ...)
  graphics::segments(table[[size]], low, y1 = high, col = "#3B6FB6")
  chosen <- fit$cv[fit$cv$chosen, ]
  graphics::points(chosen[[size]], chosen$r2, cex = 2, lwd = 2, col = "#C4504A")
}

legend_above <- function(labels, ...) {
  graphics::legend(
    "bottom", legend = labels, ..., horiz = TRUE, bty = "n", cex = 0.8, inset = c(0, 1), xpd = TRUE
  )
}

best_path <- function(candidates) {
  best <- candidates[order(candidates$refit, !candidates$chosen, -candidates$r2)[1], ]
  alike <- candidates$screening == best$screening & candidates$ridge == best$ridge
  path <- candidates[alike | candidates$refit, ]
  path[order(path$lambda), ]
}

plot_coefficients <- function(fit, top, ...) {
  weights <- fit$weights * fit$predictor_scale
  loadings <- fit$loadings / fit$response_scale
  rows <- rev(by_component(weights, top))
  columns <- by_component(standardized_loadings(fit), top)
  block <- tcrossprod(loadings[columns, , drop = FALSE], weights[rows, , drop = FALSE])
  predictors <- short_labels(rownames(weights), rows)
  responses <- short_labels(rownames(loadings), columns)
  before <- graphics::par(mai = c(room_for(responses), room_for(predictors), 0.8, 0.3))
  on.exit(graphics::par(before))
  limit <- max(abs(block))
  draw(graphics::image, list(
    x = 0:nrow(block) + 0.5, y = 0:ncol(block) + 0.5, z = block, zlim = c(-limit, limit),
    col = grDevices::hcl.colors(51, "Blue-Red 3"), axes = FALSE, xlab = "", ylab = "",
    main = "Standardized coefficients"
  ), ...)
  graphics::mtext(sprintf(
    "Predictors in rows. Blue is %.2g, red is %.2g.", -limit, limit
  ), line = 0.3, cex = 0.8)
  graphics::axis(1, seq_along(columns), responses, las = 2, tick = FALSE, cex.axis = 0.7)
  graphics::axis(2, seq_along(rows), predictors, las = 1, tick = FALSE, cex.axis = 0.7)
  graphics::box()
}

# The largest rows, grouped by the component in which each is largest.
by_component <- function(values, top) {
  rows <- largest(rowSums(values^2), top)
  rows[order(max.col(abs(values[rows, , drop = FALSE]), "first"))]
}

plot_component <- function(fit, component, top, ...) {
  if (!is.numeric(component) || length(component) != 1 || !component %in% seq_len(fit$rank)) {
    refuse("`component` must be a whole number from 1 to the rank, which is ", fit$rank, ".")
  }
  column <- function(values) stats::setNames(values[, component], rownames(values))
  before <- graphics::par(mfrow = c(1, 2), mai = graphics::par("mai"))
  on.exit(graphics::par(before))
  bars(column(standardized_weights(fit)), top, "Predictors", "Standardized weight", ...)
  bars(column(standardized_loadings(fit)), top, "Responses", "Standardized loading", ...)
}

plot_stability <- function(fit, top, ...) {
  if (is.null(fit$stability)) {
    refuse("This fit has no stability. Plot the fit that stability_selection() returns.")
  }
  before <- graphics::par(mfrow = c(1, 2), mai = graphics::par("mai"))
  on.exit(graphics::par(before))
  for (side in c("Predictors", "Responses")) {
    shares <- fit$stability[[tolower(side)]]
    stable <- sum(shares >= fit$stability$threshold)
    title <- sprintf("%s: %s stable", side, count(stable))
    if (stable < top) {
      bars(shares, top, title, "Share of subsamples", xlim = c(0, 1), ...)
    } else { # every bar would be full
      graphics::par(mai = before$mai)
      draw(plot, list(
        x = sort(shares, TRUE), y = seq_along(shares), type = "S", xlim = c(0, 1), lwd = 2, las = 1,
        ylim = c(sum(shares > 0), 1), col = "#C4504A", main = title,
        xlab = "Share of subsamples", ylab = "Rank"
      ), ...)
    }
    graphics::abline(v = fit$stability$threshold, lty = 2)
  }
}

bars <- function(values, top, title, axis_label, ...) {
  rows <- rev(largest(values, top))
  rows <- if (length(rows)) rows else 1L
  labels <- short_labels(names(values), rows)
  graphics::par(mai = c(1, room_for(labels), 0.6, 0.3))
  draw(graphics::barplot, list(
    height = values[rows], names.arg = labels, horiz = TRUE, las = 1, cex.names = 0.7, border = NA,
    col = ifelse(values[rows] < 0, "#3B6FB6", "#C4504A"), main = title, xlab = axis_label
  ), ...)
}

short_labels <- function(labels, rows) {
  labels <- as.character(row_labels(labels, rows))
  # Long names often differ only at their ends.
  sub("^(.{9}).{4,}(.{12})$", "\\1...\\2", labels)
}

room_for <- function(labels) {
  max(graphics::strwidth(labels, "inches", cex = 0.7)) + 0.4
}
