# The R side of methods.py: other people's estimators, called on plain matrices.

# Runs the function that a message names. Nothing is printed and nothing is thrown.
dispatch <- function(message) {
  request <- decode(message)
  warned <- character()
  note <- function(w) {
    warned <<- union(warned, conditionMessage(w))
    invokeRestart("muffleWarning")
  }
  run <- function() {
    tryCatch(
      list(value = withCallingHandlers(
        suppressMessages(do.call(request$name, request$arguments)),
        warning = note
      )),
      error = function(e) list(error = conditionMessage(e)),
      interrupt = function(e) list(error = "interrupted")
    )
  }
  output <- utils::capture.output(reply <- run())
  encode(c(reply, list(warnings = as.list(warned), output = as.list(output))))
}

is_installed <- function(package) {
  requireNamespace(package, quietly = TRUE)
}

# The functions of tsvd, from the package or from a folder of its R files.
tsvd_functions <- function(source) {
  for (package in if (is.null(source)) "tsvd" else c("MASS", "glmnet")) {
    library(package, character.only = TRUE)
  }
  if (is.null(source)) {
    return(asNamespace("tsvd"))
  }
  home <- new.env(parent = parent.env(globalenv()))
  # tsvd applies && to matrices. This is what that meant until R 4.3 made it an error.
  home[["&&"]] <- function(a, b) a[1] && b[1]
  files <- list.files(c(source, file.path(source, "R")), "[.][Rr]$", full.names = TRUE)
  # Copies come with scripts beside them, so only definitions are run.
  for (statement in Filter(is_definition, unlist(lapply(files, parse, keep.source = FALSE)))) {
    eval(statement, home)
  }
  lacking <- setdiff(c("tsvd_wrapper", "tsvd", "tsvd_ini", "select_rank"), ls(home))
  if (length(lacking)) {
    stop(
      "no R file in ", source, " defines ", toString(lacking),
      ". Pass the folder of tsvd's R files"
    )
  }
  home
}

is_definition <- function(statement) {
  calls <- function(x, names) is.call(x) && is.name(x[[1]]) && as.character(x[[1]]) %in% names
  calls(statement, c("<-", "=")) &&
    (calls(statement[[3]], "function") || is.atomic(statement[[3]]))
}

check_tsvd <- function(source) {
  is.environment(tsvd_functions(source))
}

tsvd_rank <- function(x, y, source) {
  tsvd_functions(source)$select_rank(y, x)
}

fit_tsvd <- function(x, y, rank, bic_type, source) {
  fit <- tsvd_functions(source)$tsvd_wrapper(y, x, rank = rank, BICtype = bic_type)
  layers <- fit$est
  # u and v hold only their non-zero rows, and may have lost their dimensions.
  u <- matrix(0, ncol(x), length(layers$d))
  v <- matrix(0, ncol(y), length(layers$d))
  u[layers$u.index, ] <- layers$u
  v[layers$v.index, ] <- layers$v
  list(u = u, d = layers$d, v = v, thresholds = fit$thr, bic = fit$BIC)
}

fit_rssvd <- function(x, y, rank, n_rounds) {
  fit <- rrpack::rssvd(y, x, nrank = rank, control = list(niter.eea = n_rounds))
  list(u = matrix(fit$U, ncol(x)), d = as.vector(fit$D), v = matrix(fit$V, ncol(y)))
}
