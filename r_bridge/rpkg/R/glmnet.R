# What users of glmnet write by habit. It works where it has a meaning here, or is explained.

# For each of glmnet's arguments: the values that change nothing here, and what to say of others.
glmnet_arguments <- list(
  family = list(c("gaussian", "mgaussian"), "Responses are numbers, fitted by least squares."),
  alpha = list(1, "cv.dpp() chooses a ridge term by itself."),
  type.measure = list(c("default", "mse", "deviance"), "Folds are scored by squared error."),
  parallel = list(FALSE, "Pass `workers = 2`, or the address of a Dask `scheduler`."),
  relax = list(FALSE, "cv.dpp() tries a refit by itself."),
  keep = list(FALSE, "The errors of each fold are in fit$fold_errors."),
  lambda = list(NULL, "cv.dpp() and dpp.map() need none. To set one, use dpp(x, y, lambda =)."),
  nlambda = list(NULL, "There is no path to set: cv.dpp() searches the penalties."),
  lambda.min.ratio = list(NULL, "There is no path to set: cv.dpp() searches the penalties."),
  penalty.factor = list(NULL, "Pass the terms that are not to be penalised as `covariates`."),
  weights = list(NULL, "Every sample has the same weight."),
  offset = list(NULL, "Subtract it from `y`."),
  standardize.response = list(NULL, "cv.dpp() and dpp.map() allow for the responses' units."),
  trace.it = list(0, "For progress bars, set options(dppflow.progress = TRUE)."),
  thresh = list(NULL, "Use `tol`."),
  maxit = list(NULL, "Use `max_iter`.")
)

without_glmnet <- function(options) {
  habits <- names(options) %in% names(glmnet_arguments)
  for (name in names(options)[habits]) {
    value <- options[[name]]
    harmless <- glmnet_arguments[[name]][[1]]
    if (!is.null(value) && !(is.atomic(value) && length(value) == 1 && value %in% harmless)) {
      refuse("`", name, "` is glmnet's, and cannot be set here. ", glmnet_arguments[[name]][[2]])
    }
  }
  options[!habits]
}

rules <- c("lambda.min", "lambda.1se")

is_rule <- function(value) {
  any(vapply(rules, identical, NA, value))
}

# A fit is one model and not a path, so `s` can only name the penalty that it has.
check_penalty <- function(fit, s, written) {
  if (is.null(s)) {
    s <- intersect(all.names(written), rules) # fit$lambda.1se is NULL unless that was the rule
  }
  own <- c(intersect(names(fit), rules), if (is.finite(fit$lambda)) fit$lambda)
  if (!length(s) || (length(s) == 1 && s %in% own)) {
    return(invisible())
  }
  way_out <- if (inherits(fit, "dpp.map")) {
    "A map has no penalty: leave `s` out."
  } else if (identical(s, "lambda.1se")) {
    "For that one, fit cv.dpp(x, y, one_se = TRUE)."
  } else if (identical(s, "lambda.min")) {
    "For that one, fit cv.dpp(x, y, one_se = FALSE)."
  } else {
    "Leave `s` out, or fit another penalty with dpp(x, y, lambda =)."
  }
  refuse("`s` asks for another model, but a fit holds one and not a path. ", way_out)
}
