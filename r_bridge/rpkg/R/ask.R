# Requests to r_bridge/service.py, whose warnings and errors become R conditions.

# `serve` maps a request's bytes to its reply's. r_bridge.expose() sets it to a function of its own.
state <- new.env(parent = emptyenv())

ask <- function(task, arguments, options = list()) {
  check_options(options)
  if (is.null(state$serve)) {
    dpp_python()
  }
  reply <- decode(state$serve(encode(list(
    version = state$version,
    task = task,
    arguments = arguments,
    options = Filter(Negate(is.null), options),
    progress = isTRUE(getOption("dppflow.progress", interactive() && isatty(stderr())))
  ))))
  for (text in reply$warnings) {
    warning(warningCondition(text, class = "dppflow_warning"))
  }
  if (isTRUE(reply$interrupted)) {
    signalCondition(structure(list(), class = c("interrupt", "condition")))
    invokeRestart("abort")
  }
  if (!is.null(reply$error)) {
    refuse(reply$error)
  }
  reply$value
}

refuse <- function(...) {
  stop(errorCondition(paste0(...), class = "dppflow_error"))
}

check_options <- function(options) {
  if (length(options) && (is.null(names(options)) || !all(nzchar(names(options))))) {
    refuse("An extra argument has no name. Name it, as in `tol = 1e-10`.")
  }
  for (name in names(options)[duplicated(names(options))]) {
    refuse("`", name, "` is Python's name for one of this function's arguments. Use that one.")
  }
  if (!is.null(options[["scheduler"]]) && !is.character(options[["scheduler"]])) {
    refuse("`scheduler` must be an address, as in \"tcp://host:8786\".")
  }
  for (name in names(Filter(Negate(is_plain), options))) {
    name <- switch(name, lam = "lambda", cv = "nfolds", fit_intercept = "intercept", name)
    refuse("`", name, "` must be numbers, text, TRUE or FALSE, and not NA. Correct or omit it.")
  }
}

is_plain <- function(value) {
  simple <- is.numeric(value) || is.character(value) || is.logical(value)
  is.null(value) || (simple && length(value) > 0 && !anyNA(value))
}

one_of <- function(value, choices, name) {
  if (!is.character(value) || length(value) != 1 || !value %in% choices) {
    refuse("`", name, "` must be one of ", toString(dQuote(choices, FALSE)), ".")
  }
  value
}

check_flag <- function(value, name) {
  if (!isTRUE(value) && !isFALSE(value)) {
    refuse("`", name, "` must be TRUE or FALSE.")
  }
  value
}
