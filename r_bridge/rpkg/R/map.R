# What a map found, in words and tables. Only another rate needs Python.

dpp_table <- function(object, name = "pairs", fdr = NULL) {
  if (!inherits(object, "dpp.map")) {
    refuse("`object` is not a map. Pass what dpp.map() returns.")
  }
  name <- one_of(name, c("loci", "sets", "pairs", "by_response"), "name")
  table <- as_data_frame(ask("table", list(store = object$store, name = name), list(fdr = fdr)))
  if (!is.null(object$position_unit) && !is.null(table$predictor)) {
    table$position <- object$evidence$position[match(table$predictor, object$evidence$predictor)]
  }
  table
}

print.dpp.map <- function(x, ...) {
  print_facts(map_facts(x))
  invisible(x)
}

summary.dpp.map <- function(object, top = 10, ...) {
  chkDots(...)
  term <- if (any(object$loci$term != "additive")) "term"
  shown <- function(table, columns) utils::head(table[intersect(columns, names(table))], top)
  structure(class = "summary.dpp.map", list(
    facts = map_facts(object),
    loci = shown(object$loci, c(
      "locus", "predictor", "chromosome", "position", term, "component", "n_responses", "set_size",
      "purity"
    )),
    pairs = shown(object$pairs, c(
      "locus", "predictor", "effect_allele", "response", term, "effect", "se", "q", "marginal_p",
      "shared"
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
