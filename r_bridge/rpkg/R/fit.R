# Fitting, and the fit: a list of R values, with no pointer into Python.

dpp <- function(x, y, rank = NULL, lambda = NULL, sigma = NULL, penalty = "lasso",
                covariates = NULL, intercept = TRUE, standardize = TRUE, join = "exact",
                ..., workers = NULL, scheduler = NULL, seed = NULL, keep_data = TRUE) {
  data <- gather(x, y, covariates, NULL, join)
  check_flag(keep_data, "keep_data")
  described <- ask("fit", list(estimator = "DPP", data = describe_data(data)), list(
    rank = rank, lam = lambda, sigma = sigma, penalty = penalty, fit_intercept = intercept,
    standardize = standardize, random_state = draw_seed(seed), workers = workers,
    scheduler = scheduler, ...
  ))
  new_fit(described, without_values(match.call()), if (keep_data) data)
}

cv.dpp <- function(x, y, rank = NULL, nfolds = 5, foldid = NULL, groups = NULL, search = "auto",
                   one_se = FALSE, penalty = "lasso", covariates = NULL, intercept = TRUE,
                   standardize = TRUE, join = "exact", ..., workers = NULL, scheduler = NULL,
                   seed = NULL, keep_data = TRUE) {
  data <- gather(x, y, covariates, groups, join)
  check_flag(keep_data, "keep_data")
  request <- list(estimator = "DPPCV", data = describe_data(data), by_group = !is.null(foldid))
  if (!is.null(foldid)) {
    request$data$groups <- describe_folds(foldid, data)
  }
  described <- ask("fit", request, list(
    rank = rank, cv = nfolds, search = search, one_se = one_se, penalty = penalty,
    fit_intercept = intercept, standardize = standardize, random_state = draw_seed(seed),
    workers = workers, scheduler = scheduler, ...
  ))
  new_fit(described, without_values(match.call()), if (keep_data) data)
}

stability_selection <- function(object, x = NULL, y = NULL, covariates = NULL, groups = NULL,
                                join = "exact", n_subsamples = NULL, threshold = NULL,
                                ..., workers = NULL, scheduler = NULL, seed = NULL) {
  check_fit(object)
  data <- if (is.null(x) && is.null(y)) {
    kept_data(object, "Pass x and y.")
  } else {
    gather(x, y, covariates, groups, join)
  }
  described <- ask("stability", list(store = object$store, data = describe_data(data)), list(
    n_subsamples = n_subsamples, threshold = threshold, random_state = draw_seed(seed),
    workers = workers, scheduler = scheduler, ...
  ))
  new_fit(described, object$call, object$data)
}

read_dpp <- function(path) {
  new_fit(ask("read", list(path = locate(path, "path"))))
}

write_dpp <- function(object, path, overwrite = FALSE) {
  check_fit(object)
  request <- list(store = object$store, path = locate(path, "path"))
  ask("write", request, list(overwrite = check_flag(overwrite, "overwrite")))
  invisible(path)
}

gather <- function(x, y, covariates, groups, join) {
  if (is.null(dim(x)) && (is.numeric(x) || is.logical(x))) {
    x <- as.matrix(x)
  }
  data <- lapply(list(x = x, y = y, covariates = covariates, groups = groups), as_source)
  c(data, join = one_of(join, c("exact", "inner", "position"), "join"))
}

# Each fold is a group that is left out once, so it follows its samples when they are matched.
describe_folds <- function(foldid, data) {
  if (!is.null(data$groups)) {
    refuse("Both `foldid` and `groups` are given, and each would set the folds. Leave one out.")
  }
  if (!is.atomic(foldid) || length(unique(foldid)) < 2) {
    refuse("`foldid` must give each sample's fold, and name at least two folds.")
  }
  c(describe_side(foldid, "foldid"), name = "foldid")
}

# do.call() puts whole matrices in the call.
without_values <- function(call) {
  as.call(lapply(call, function(part) {
    small <- is.language(part) || is.null(part) || (is.atomic(part) && length(part) == 1)
    if (small) part else as.name(class(part)[1])
  }))
}

draw_seed <- function(seed) {
  if (is.null(seed)) sample.int(.Machine$integer.max, 1) else seed
}

check_fit <- function(object) {
  if (!inherits(object, "dpp")) {
    refuse("`object` is a ", class(object)[1], ". Pass a result of dpp(), cv.dpp() or read_dpp().")
  }
}

kept_data <- function(object, way_out) {
  if (is.null(object$data)) {
    refuse("This fit holds no data: it was read from a store, or had keep_data = FALSE. ", way_out)
  }
  object$data
}

new_fit <- function(fit, call = NULL, data = NULL) {
  labels <- fit$labels
  fit$labels <- NULL
  components <- if (fit$rank) paste0("C", seq_len(fit$rank))
  dimnames(fit$weights) <- list(labels$predictors, components)
  dimnames(fit$loadings) <- list(labels$responses, components)
  dimnames(fit$covariate_coef) <- list(labels$covariates, labels$responses)
  names(fit$strength) <- components
  names(fit$intercept) <- names(fit$response_scale) <- labels$responses
  names(fit$predictor_scale) <- labels$predictors
  fit$selected_predictors <- which(rowSums(fit$weights != 0) > 0)
  fit$selected_responses <- which(rowSums(fit$loadings != 0) > 0)
  if (!is.null(fit$stability)) {
    names(fit$stability$predictors) <- labels$predictors
    names(fit$stability$responses) <- labels$responses
  }
  if (!is.null(fit$cv)) {
    fit$fold_errors <- fit$cv$fold_errors
    cv <- Filter(Negate(is.matrix), fit$cv)
    names(cv)[names(cv) == "lam"] <- "lambda"
    fit$cv <- data.frame(cv[union(c("rank", "lambda", "r2", "r2_se", "chosen"), sort(names(cv)))])
  }
  fit <- c(fit, list(call = call, data = data))
  structure(fit, class = c(if (!is.null(fit$cv)) "cv.dpp", "dpp"))
}
