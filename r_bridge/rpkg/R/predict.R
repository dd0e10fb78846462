# Coefficients, predictions, fitted values and residuals.

coef.dpp <- function(object, sparse = FALSE, ..., s = NULL) {
  chkDots(...)
  if (!is.logical(sparse)) { # glmnet's second argument is s
    check_penalty(object, sparse, substitute(sparse))
    sparse <- FALSE
  }
  check_penalty(object, s, substitute(s))
  labels <- list(rownames(object$weights), rownames(object$loadings))
  private <- object$private
  if (!check_flag(sparse, "sparse")) {
    dense <- tcrossprod(unname(object$weights), unname(object$loadings))
    if (!is.null(private)) {
      cells <- cbind(private$row, private$column)
      dense[cells] <- dense[cells] + private$value
    }
    return(with_labels(list(values = dense, labels = labels)))
  }
  rows <- which(rowSums(object$weights != 0) > 0)
  columns <- which(rowSums(object$loadings != 0) > 0)
  weights <- object$weights[rows, , drop = FALSE]
  block <- tcrossprod(weights, object$loadings[columns, , drop = FALSE])
  Matrix::drop0(Matrix::sparseMatrix(
    i = c(rows[row(block)], private$row), j = c(columns[col(block)], private$column),
    x = c(block, private$value), dims = c(nrow(object$weights), nrow(object$loadings)),
    dimnames = labels
  ))
}

predict.dpp <- function(object, newx, covariates = NULL, type = "response", output = NULL,
                        overwrite = FALSE, ..., newdata = NULL, s = NULL, missing = NULL,
                        workers = NULL, scheduler = NULL) {
  if (is_rule(covariates)) {
    s <- covariates # glmnet's third argument
    covariates <- NULL
  }
  check_penalty(object, s, substitute(s))
  type <- one_of(type, c("response", "scores", "link", "coefficients", "nonzero"), "type")
  if (type %in% c("coefficients", "nonzero")) {
    return(if (type == "nonzero") object$selected_predictors else coef(object))
  }
  newx <- either(if (!missing(newx)) newx, newdata)
  if (type == "scores" && !is.null(output)) {
    refuse("`output` is for predicted responses. Leave it out to get the scores as a matrix.")
  }
  request <- list(
    store = object$store,
    x = describe_table(as_rows(newx, object), "newx"),
    covariates = describe_side(as_source(covariates), "covariates"),
    missing = missing_codes(missing)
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

either <- function(newx, newdata) {
  if (is.null(newx) == is.null(newdata)) {
    refuse(
      "Pass the new samples' predictors once, as `newx` or as `newdata`. For the samples of the ",
      "fit, call fitted()."
    )
  }
  if (is.null(newx)) newdata else newx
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
