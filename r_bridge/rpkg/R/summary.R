# What was found, in words and small tables. None of this needs Python.

print.dpp <- function(x, ...) {
  print_facts(facts(x))
  invisible(x)
}

summary.dpp <- function(object, top = 5, components = 5, ...) {
  chkDots(...)
  strength <- object$strength
  shown <- seq_len(min(components, object$rank))
  weights <- standardized_weights(object)[, shown, drop = FALSE]
  loadings <- standardized_loadings(object)[, shown, drop = FALSE]
  structure(class = "summary.dpp", list(
    facts = facts(object),
    components = data.frame(strength = strength, share = strength^2 / sum(strength^2))[shown, ],
    predictors = leading(weights, top, "predictor", "weight"),
    responses = leading(loadings, top, "response", "loading"),
    warnings = object$warnings
  ))
}

print.summary.dpp <- function(x, digits = 3, ...) {
  print_facts(x$facts)
  if (nrow(x$components)) {
    cat("\nStrongest components:\n")
    print(x$components, digits = digits)
    cat("\nTop predictors, with standardized weights:\n")
    print(x$predictors, digits = digits, row.names = FALSE)
    cat("\nTop responses, with standardized loadings:\n")
    print(x$responses, digits = digits, row.names = FALSE)
  }
  print_warnings(x$warnings)
  invisible(x)
}

print_warnings <- function(warnings) {
  if (length(warnings)) {
    cat("\nWarnings:\n")
    writeLines(strwrap(paste("-", warnings), exdent = 2))
  }
}

count <- function(n) {
  format(n, big.mark = ",", scientific = FALSE)
}

print_facts <- function(facts) {
  writeLines(paste0(format(names(facts)), "  ", facts))
}

data_facts <- function(fit) {
  c(
    Call = if (!is.null(fit$call)) toString(deparse1(fit$call), width = 60),
    Method = fit$method,
    Samples = count(fit$nobs),
    Covariates = if (nrow(fit$covariate_coef)) toString(rownames(fit$covariate_coef), width = 60)
  )
}

facts <- function(fit) {
  number <- function(x) if (is.finite(x)) format(x, digits = 4)
  selected <- function(chosen, all) paste(count(length(chosen)), "of", count(nrow(all)), "selected")
  c(
    data_facts(fit),
    Rank = if (fit$rank) fit$rank else "0 (the empty model)",
    Lambda = number(fit$lambda),
    Sigma = number(fit$sigma),
    Predictors = selected(fit$selected_predictors, fit$weights),
    Responses = selected(fit$selected_responses, fit$loadings),
    `CV R-squared` = cv_fact(fit),
    `A short model` = shorter_fact(fit$shorter),
    stability_facts(fit$stability)
  )
}

cv_fact <- function(fit) {
  if (!is.null(fit$cv)) {
    chosen <- fit$cv[fit$cv$chosen, ]
    # A real R-squared is tiny if few of many responses are affected.
    tiny <- chosen$r2 > 0 && chosen$r2 < 0.01
    places <- if (tiny) min(1 - floor(log10(chosen$r2)), 9) else 3
    shown <- formatC(c(chosen$r2, chosen$r2_se), digits = places, format = "f")
    sprintf(
      "%s (standard error %s; %d folds, %d candidates)",
      shown[1], shown[2], ncol(fit$fold_errors), nrow(fit$cv)
    )
  }
}

shorter_fact <- function(shorter) {
  if (!is.null(shorter)) {
    score <- if (!is.null(shorter$r2)) sprintf(", with a CV R-squared of %.3g", shorter$r2)
    paste0("max_predictors = ", shorter$max_predictors, " gives one", score)
  }
}

stability_facts <- function(found) {
  stable <- function(frequency, bound) {
    sprintf(
      "%d in at least %g%% of %d subsamples (bound on false ones: %.3g)",
      sum(frequency >= found$threshold), 100 * found$threshold, found$n_subsamples, bound
    )
  }
  if (!is.null(found)) {
    c(
      `Stable predictors` = stable(found$predictors, found$predictor_bound),
      `Stable responses` = stable(found$responses, found$response_bound)
    )
  }
}

# The change in each component's score for a change in a predictor, both in standard deviations.
standardized_weights <- function(fit) {
  fit$weights * outer(fit$predictor_scale, 1 / fit$strength)
}

# The change in a response, in the unit of its fit, for one standard deviation of each score.
standardized_loadings <- function(fit) {
  fit$loadings * outer(1 / fit$response_scale, fit$strength)
}

# The largest entries of each column.
leading <- function(values, top, kind, size) {
  rows <- lapply(seq_len(ncol(values)), function(k) largest(values[, k], top))
  columns <- rep(seq_along(rows), lengths(rows))
  rows <- as.integer(unlist(rows))
  table <- data.frame(columns, row_labels(rownames(values), rows), values[cbind(rows, columns)])
  stats::setNames(table, c("component", kind, size))
}

largest <- function(values, top) {
  found <- which(values != 0)
  utils::head(found[order(-abs(values[found]))], top)
}

row_labels <- function(labels, rows) {
  if (is.null(labels)) unname(rows) else labels[rows]
}
