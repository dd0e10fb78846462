# Base graphics of a map. None of this needs Python.

ink <- c(shared = "#C4504A", `trait-specific` = "#3B6FB6")

plot.dpp.map <- function(x, type = "genome", locus = 1, top = 20, ...) {
  type <- one_of(type, c("genome", "pairs", "locus", "genotype", "founders", "calibration"), "type")
  if (!nrow(x$loci) && !type %in% c("genome", "calibration")) {
    say("The map is empty: no locus was found.")
  } else {
    switch(type,
      genome = plot_genome(x, ...),
      pairs = plot_pairs(x, ...),
      locus = plot_locus(x, check_locus(x, locus, x$neighbours), top, ...),
      genotype = plot_genotype(x, check_locus(x, locus, x$by_genotype), ...),
      founders = plot_founders(x, check_locus(x, locus, x$founder_effects), ...),
      calibration = plot_calibration(x$calibration, ...)
    )
  }
  invisible(x)
}

check_locus <- function(fit, locus, details) {
  if (!NROW(details)) {
    refuse('Use the type "founders" for founder probabilities, and "genotype" for any other `x`.')
  }
  if (!is.numeric(locus) || length(locus) != 1 || !locus %in% details$locus) {
    refuse("`locus` must be one of the leading loci, 1 to ", max(details$locus, 1), ".")
  }
  locus
}

# One axis for all chromosomes. Without positions it follows the order of the columns.
genome_axis <- function(chromosome, position, count) {
  if (is.null(chromosome) || all(is.na(chromosome))) {
    return(list(at = seq_len(count), group = rep(1L, count)))
  }
  names <- unique(chromosome[!is.na(chromosome)])
  names <- names[order(suppressWarnings(as.numeric(names)), names)]
  group <- match(chromosome, names, length(names) + 1)
  unplaced <- all(is.na(position))
  along <- if (unplaced) seq_len(count) else as.double(position)
  along[is.na(along) | (is.na(chromosome) & !unplaced)] <- min(along, na.rm = TRUE)
  first <- tapply(along, group, min)
  widths <- tapply(along, group, max) - first
  gap <- max(sum(widths), 1) * min(0.01, 0.2 / length(widths))
  starts <- cumsum(widths + gap) - widths - gap
  list(
    at = along + as.vector(starts - first)[group], group = group,
    names = c(names, "?")[seq_along(widths)], middles = starts + widths / 2,
    edges = starts[-1] - gap / 2,
    origin = if (length(widths) == 1 && !unplaced) first[[1]]
  )
}

position_unit <- function(fit) {
  if (is.null(fit$position_unit)) c(Mb = 1e6) else stats::setNames(1, fit$position_unit)
}

label_axis <- function(side, axis, what, unit) {
  if (is.null(axis$names)) {
    graphics::axis(side, unique(round(graphics::axTicks(side))))
    text <- paste0(what, ", in the order of the columns")
  } else if (is.null(axis$origin)) {
    graphics::axis(side, axis$middles, axis$names, tick = FALSE, las = 1, cex.axis = 0.7)
    text <- paste0(what, "'s chromosome")
  } else {
    ticks <- pretty((range(axis$at) + axis$origin) / unit)
    graphics::axis(side, ticks * unit - axis$origin, ticks)
    text <- sprintf("%s on chromosome %s (%s)", what, axis$names, names(unit))
  }
  graphics::mtext(text, side, line = 2.6, las = 0, cex = graphics::par("cex"))
}

predictor_axis <- function(fit) {
  genome_axis(fit$evidence$chromosome, fit$evidence$position, nrow(fit$evidence))
}

kind_legend <- function() {
  legend_above(names(ink), col = ink, pch = 19)
}

# Each lead is labelled with its number of responses, if it has several.
plot_genome <- function(fit, ...) {
  axis <- predictor_axis(fit)
  evidence <- fit$evidence$evidence
  height <- max(evidence[is.finite(evidence)], 1)
  # Points that would fall on one another are drawn once.
  cell <- round(2000 * axis$at / max(axis$at, 1)) * 1e3 + round(500 * evidence / height)
  shown <- which(!duplicated(cell))
  draw(plot, list(
    x = axis$at[shown], y = evidence[shown], pch = 20, cex = 0.5, xaxt = "n", las = 1, xlab = "",
    col = c("grey75", "grey55")[axis$group[shown] %% 2 + 1], ylim = c(0, 1.1 * height),
    ylab = expression(-log[10] ~ P)
  ), ...)
  label_axis(1, axis, "Predictor", position_unit(fit))
  leads <- fit$positions$lead
  private <- is.na(fit$loci$component)
  mark <- function(at, ...) graphics::points(axis$at[at], evidence[at], ...)
  mark(leads[private], pch = 19, cex = if (sum(private) > 200) 0.3 else 0.8, col = ink[[2]])
  mark(leads[!private], pch = 21, cex = 1.2, col = "white", bg = ink[["shared"]])
  several <- largest(fit$loci$n_responses - 1, 10)
  if (length(several)) {
    graphics::text(
      axis$at[leads[several]], evidence[leads[several]], fit$loci$n_responses[several],
      pos = 3, cex = 0.7, font = 2
    )
  }
  kind_legend()
}

plot_pairs <- function(fit, ...) {
  across <- predictor_axis(fit)
  sites <- fit$response_sites
  up <- genome_axis(sites$chromosome, sites$position, nrow(fit$loadings))
  draw(plot, list(
    x = across$at[fit$positions$lead[fit$pairs$locus]], y = up$at[fit$positions$response],
    xlim = range(across$at), ylim = range(up$at), xaxt = "n", yaxt = "n", xlab = "", ylab = "",
    pch = 20, cex = 0.7, col = ink[2 - fit$pairs$shared]
  ), ...)
  graphics::abline(v = across$edges, h = up$edges, col = "#00000020")
  label_axis(1, across, "Predictor", position_unit(fit))
  label_axis(2, up, "Response", c(Mb = 1e6))
  kind_legend()
}

# Where some markers of one locus are, with the label of that axis.
marker_axis <- function(fit, near) {
  placed <- !is.null(near$position) && !anyNA(near$position) && length(unique(near$chromosome)) == 1
  if (!placed) {
    return(list(at = near$column, label = "Column"))
  }
  unit <- position_unit(fit)
  label <- sprintf("Chromosome %s (%s)", near$chromosome[1], names(unit))
  list(at = near$position / unit, label = label)
}

# The credible set among the markers in LD, and the locus's responses with 95% intervals.
plot_locus <- function(fit, locus, top, ...) {
  before <- graphics::par(mfrow = c(1, 2), mai = graphics::par("mai"))
  on.exit(graphics::par(before))
  near <- fit$neighbours[fit$neighbours$locus == locus, ]
  axis <- marker_axis(fit, near)
  at <- axis$at
  draw(plot, list(
    x = at, y = near$evidence, pch = 19, las = 1, ylab = expression(-log[10] ~ P), cex.main = 1,
    col = grDevices::hcl.colors(11, "Blues 3", rev = TRUE)[3 + round(8 * pmin(near$r2, 1))],
    xlab = axis$label, main = paste0("Locus ", locus, ": ", short_labels(fit$loci$predictor, locus))
  ), ...)
  graphics::points(at[near$in_set], near$evidence[near$in_set], cex = 1.6, col = ink[["shared"]])
  graphics::mtext("Circled: credible set. Darker: more LD.", line = 0.3, cex = 0.7)

  pairs <- utils::head(fit$pairs[fit$pairs$locus == locus, ], top)
  rows <- rev(seq_len(nrow(pairs)))
  labels <- short_labels(pairs$response, seq_along(rows))
  ends <- pairs$effect + outer(pairs$se, stats::qnorm(c(0.025, 0.975)))
  graphics::par(mai = replace(before$mai, 2, room_for(labels)))
  plot(
    pairs$effect, rows, xlim = range(ends, 0), ylim = c(0.5, length(rows) + 0.5), yaxt = "n",
    pch = 19, xlab = "Effect, with 95% interval", ylab = "", main = "Responses", cex.main = 1
  )
  graphics::segments(ends[, 1], rows, ends[, 2])
  graphics::abline(v = 0, col = "grey70")
  graphics::axis(2, rows, labels, las = 1, tick = FALSE, cex.axis = 0.7)
}

# Boxes span the quartiles, and whiskers 10% to 90%.
plot_genotype <- function(fit, locus, ...) {
  groups <- fit$by_genotype[fit$by_genotype$locus == locus, ]
  quantiles <- t(groups[c("q10", "q25", "q50", "q75", "q90")])
  if (all(is.na(quantiles))) {
    return(say("No genotype has five samples."))
  }
  names <- sprintf("%.3g (n = %d)", groups$dose, groups$count)
  draw(graphics::bxp, list(
    z = list(stats = quantiles, n = groups$count, names = names), boxfill = "#D5E1F2", las = 1,
    show.names = TRUE, xlab = fit$loci$predictor[locus],
    ylab = paste0(groups$response[1], if (nrow(fit$covariate_coef)) ", less the covariates")
  ), ...)
}

# The effects on the locus's strongest response, with a line at its lead.
plot_founders <- function(fit, locus, ...) {
  rows <- fit$founder_effects[fit$founder_effects$locus == locus, ]
  axis <- marker_axis(fit, rows)
  founders <- factor(rows$founder, unique(rows$founder))
  style <- list(col = grDevices::hcl.colors(nlevels(founders), "Dark 3"), lty = 1, lwd = 2)
  draw(graphics::matplot, c(style, list(
    x = sort(unique(axis$at)), y = tapply(rows$effect, list(axis$at, founders), mean), type = "l",
    las = 1, xlab = axis$label, ylab = "Effect of a founder's allele"
  )), ...)
  lead <- fit$positions$lead[locus]
  at <- if (identical(axis$at, rows$column)) lead else fit$evidence$position[lead] / 1e6
  graphics::abline(v = at, lty = 3)
  do.call(legend_above, c(list(levels(founders), seg.len = 1), style))
}

plot_calibration <- function(shares, ...) {
  curves <- as.matrix(shares[c("observed", "permuted", "expected")])
  curves[curves <= 0] <- NA
  style <- list(col = c(ink, "grey40"), lty = c(1, 1, 2), lwd = 2)
  draw(graphics::matplot, c(style, list(
    x = shares$z, y = curves, type = "l", log = "y", xlab = "|z|", ylab = "Share of pairs beyond",
    ylim = range(curves[, 1:2], curves[1, 3], na.rm = TRUE)
  )), ...)
  do.call(legend_above, c(list(colnames(curves)), style))
}
