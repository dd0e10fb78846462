# Fitting, and the fit: a list of R values, with no pointer into Python.

dpp <- function(x, y = NULL, rank = NULL, lambda = NULL, sigma = NULL, penalty = "lasso",
                covariates = NULL, intercept = TRUE, standardize = TRUE, join = NULL, ...,
                missing = NULL, workers = NULL, scheduler = NULL, seed = NULL, keep_data = TRUE) {
  data <- gather(x, y, covariates, NULL, join, missing)
  fit_to(data, list(estimator = "DPP"), match.call(), keep_data, list(
    rank = rank, lam = lambda, sigma = sigma, penalty = penalty, fit_intercept = intercept,
    standardize = standardize, random_state = draw_seed(seed), workers = workers,
    scheduler = scheduler, ...
  ))
}

cv.dpp <- function(x, y = NULL, rank = NULL, nfolds = 5, foldid = NULL, groups = NULL,
                   search = "auto", one_se = FALSE, penalty = "lasso", covariates = NULL,
                   intercept = TRUE, standardize = TRUE, join = NULL, ..., missing = NULL,
                   max_predictors = NULL, workers = NULL, scheduler = NULL, seed = NULL,
                   keep_data = TRUE) {
  data <- gather(x, y, covariates, groups, join, missing)
  request <- list(estimator = "DPPCV", folds = if (!is.null(foldid)) describe_folds(foldid, data))
  fit_to(data, request, match.call(), keep_data, list(
    rank = rank, cv = nfolds, search = search, one_se = one_se, penalty = penalty,
    fit_intercept = intercept, standardize = standardize, random_state = draw_seed(seed),
    max_predictors = max_predictors, workers = workers, scheduler = scheduler, ...
  ))
}

dpp.map <- function(x, y = NULL, fdr = 0.05, covariates = NULL, groups = NULL, join = NULL, ...,
                    kinship = "auto", factors = "auto", maf = 0, dominance = FALSE,
                    interaction = NULL, missing = NULL, workers = NULL, scheduler = NULL,
                    seed = NULL, keep_data = TRUE) {
  data <- with_association(gather(x, y, covariates, groups, join, missing), kinship, interaction)
  fit <- fit_to(data, list(estimator = "DPPMap"), match.call(), keep_data, list(
    fdr = fdr, factors = factors, maf = maf, dominance = dominance, random_state = draw_seed(seed),
    workers = workers, scheduler = scheduler, ...
  ))
  if (inherits(x, "cross")) with_genetic_map(fit, x) else fit
}

fit_to <- function(data, request, call, keep_data, options) {
  check_flag(keep_data, "keep_data")
  described <- ask("fit", c(request, list(data = describe_data(data))), without_glmnet(options))
  new_fit(described, without_values(call), if (keep_data) data)
}

stability_selection <- function(object, x = NULL, y = NULL, covariates = NULL, groups = NULL,
                                join = NULL, n_subsamples = NULL, threshold = NULL, ...,
                                missing = NULL, workers = NULL, scheduler = NULL, seed = NULL) {
  check_fit(object)
  data <- if (is.null(x) && is.null(y)) {
    kept_data(object, "Pass x and y.")
  } else {
    gather(x, y, covariates, groups, join, missing)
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

gather <- function(x, y, covariates, groups, join, missing) {
  if (inherits(x, "formula")) {
    refuse("`x` is a formula. Pass predictors and responses, and other terms as `covariates`.")
  }
  if (is.null(y) && !inherits(x, "cross")) {
    refuse("`y` is missing. Pass the responses. For a cross in a file, pass its path again.")
  }
  if (is.null(dim(x)) && (is.numeric(x) || is.logical(x))) {
    x <- as.matrix(x)
  }
  if (inherits(x, "cross")) {
    y <- cross_responses(x, y)
  }
  list(
    x = as_sources(x), y = as_sources(y),
    covariates = as_source(covariates), groups = as_source(groups),
    join = if (!is.null(join)) one_of(join, c("exact", "inner", "position"), "join"),
    missing = missing_codes(missing)
  )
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
    refuse("`object` is a ", class(object)[1], ". Pass a fit, such as that of cv.dpp().")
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
  fit$selected_predictors <- which(stats::setNames(fit$selected_predictors, labels$predictors))
  fit$selected_responses <- which(stats::setNames(fit$selected_responses, labels$responses))
  if (!is.null(fit$stability)) {
    names(fit$stability$predictors) <- labels$predictors
    names(fit$stability$responses) <- labels$responses
  }
  if (!is.null(fit$cv)) {
    fit$fold_errors <- fit$cv$fold_errors
    cv <- Filter(Negate(is.matrix), fit$cv)
    names(cv)[names(cv) == "lam"] <- "lambda"
    fit$cv <- data.frame(cv[union(c("rank", "lambda", "r2", "r2_se", "chosen"), sort(names(cv)))])
    fit$ranks <- data.frame(fit$ranks)
    fit$sizes <- data.frame(fit$sizes)
    fit[[if (fit$one_se) "lambda.1se" else "lambda.min"]] <- fit$lambda
  }
  map <- fit$map
  fit$map <- fit$one_se <- NULL
  fit <- c(fit, map$facts, lapply(map$tables, as_data_frame), list(call = call, data = data))
  structure(fit, class = c(if (!is.null(fit$cv)) "cv.dpp", if (!is.null(map)) "dpp.map", "dpp"))
}

as_data_frame <- function(columns) {
  columns <- lapply(columns, function(column) replace(column$values, column$missing, NA))
  data.frame(columns, check.names = FALSE)
}
