# What a map found, in words and small tables. None of this needs Python.

print.dpp.map <- function(x, ...) {
  print_facts(map_facts(x))
  invisible(x)
}

summary.dpp.map <- function(object, top = 10, ...) {
  chkDots(...)
  shown <- function(table, columns) utils::head(table[intersect(columns, names(table))], top)
  structure(class = "summary.dpp.map", list(
    facts = map_facts(object),
    loci = shown(object$loci, c(
      "locus", "predictor", "chromosome", "position", "component", "n_responses", "set_size"
    )),
    pairs = shown(object$pairs, c(
      "locus", "predictor", "effect_allele", "response", "effect", "se", "q", "shared"
    )),
    warnings = object$warnings
  ))
}

print.summary.dpp.map <- function(x, digits = 3, ...) {
  print_facts(x$facts)
  if (nrow(x$loci)) {
    cat("\nLeading loci:\n")
    print(x$loci, digits = digits, row.names = FALSE)
    cat("\nSurest pairs:\n")
    print(x$pairs, digits = digits, row.names = FALSE)
  }
  print_warnings(x$warnings)
  invisible(x)
}

map_facts <- function(fit) {
  c(data_facts(fit), Predictors = count(nrow(fit$weights)), unlist(fit$in_words))
}
