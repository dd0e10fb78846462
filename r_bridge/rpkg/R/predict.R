# Coefficients, predictions, fitted values and residuals.

coef.dpp <- function(object, sparse = FALSE, ...) {
  chkDots(...)
  labels <- list(rownames(object$weights), rownames(object$loadings))
  if (!check_flag(sparse, "sparse")) {
    dense <- tcrossprod(unname(object$weights), unname(object$loadings))
    return(with_labels(list(values = dense, labels = labels)))
  }
  rows <- object$selected_predictors
  columns <- object$selected_responses
  weights <- object$weights[rows, , drop = FALSE]
  block <- tcrossprod(weights, object$loadings[columns, , drop = FALSE])
  Matrix::sparseMatrix(
    i = rows[row(block)], j = columns[col(block)], x = as.vector(block),
    dims = c(nrow(object$weights), nrow(object$loadings)), dimnames = labels
  )
}

# After the dots, `scheduler` cannot take glmnet's `s =` as its abbreviation.
predict.dpp <- function(object, newx, covariates = NULL, type = "response", output = NULL,
                        overwrite = FALSE, ..., workers = NULL, scheduler = NULL) {
  if (missing(newx)) {
    refuse("`newx` is missing. Pass new samples' predictors, or call fitted() for the old ones.")
  }
  if (one_of(type, c("response", "scores"), "type") == "scores" && !is.null(output)) {
    refuse("`output` is for predicted responses. Leave it out to get the scores as a matrix.")
  }
  request <- list(
    store = object$store,
    x = describe_table(as_rows(newx, object), "newx"),
    covariates = describe_side(as_source(covariates), "covariates")
  )
  described <- ask("predict", request, list(
    type = type, output = if (!is.null(output)) locate(output, "output"),
    overwrite = check_flag(overwrite, "overwrite"), workers = workers, scheduler = scheduler, ...
  ))
  if (!is.null(output)) {
    return(invisible(output))
  }
  values <- with_labels(described)
  if (type == "scores") {
    colnames(values) <- colnames(object$weights)
  }
  values
}

fitted.dpp <- function(object, ...) {
  own_samples(object, FALSE, "Use predict(object, x).", ...)
}

residuals.dpp <- function(object, ...) {
  own_samples(object, TRUE, "Use y - predict(object, x).", ...)
}

own_samples <- function(object, residuals, way_out, ...) {
  data <- describe_data(kept_data(object, way_out))
  request <- list(store = object$store, data = data, residuals = residuals)
  with_labels(ask("fitted", request, list(...)))
}

# x[1, ] and x[, 1] lose their dimensions. The number of predictors tells which a vector was.
as_rows <- function(newx, object) {
  if (!is.null(dim(newx)) || !(is.numeric(newx) || is.logical(newx))) {
    return(newx)
  }
  if (nrow(object$weights) == 1) as.matrix(newx) else t(newx)
}

with_labels <- function(described) {
  values <- described$values
  if (is.null(dim(values))) {
    names(values) <- described$labels[[1]]
  } else if (length(unlist(described$labels))) {
    dimnames(values) <- described$labels
  }
  values
}
