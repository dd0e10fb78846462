# A STAND-IN for tsvd: its calls, the shapes of its results and its habits, but not its method.
# It fits glmnet's lasso to each response, at the penalty BICtype / 4, and truncates the SVD.

# nolint start: object_name_linter.
select_rank <- function(Y, X, constant = 4) {
  sum(svd(X %*% ginv(X) %*% Y)$d^2 > constant * max(dim(Y)))
}

tsvd_ini <- function(Y, X, rank, ini = NULL, method = 1) {
  list(rank = rank)
}

tsvd <- function(Y, X, rank, ini, BICtype = 2, thr = NULL, control = list()) {
  print("iteration stops for tuning parameters = 0.1 0.1")
  switch(Sys.getenv("STAND_IN_FAULT"),
    error = stop("system is computationally singular"),
    warning = warning("something is odd"),
    unconverged = cat("For 0.1 0.1 ,estimate fails to converge during iteration!\n"),
    endless = repeat cat("", file = Sys.getenv("STAND_IN_SIGN")),
    matrix_and = diag(2) > 0 && TRUE
  )
  lasso <- apply(Y, 2, function(y) {
    lambda <- BICtype / 4
    fit <- glmnet(X, y, lambda = lambda, standardize = FALSE, intercept = FALSE, thresh = 1e-16)
    as.vector(fit$beta)
  })
  rows <- which(rowSums(lasso != 0) > 0)
  columns <- which(colSums(lasso != 0) > 0)
  parts <- svd(lasso[rows, columns], rank, rank)
  d <- parts$d[seq_len(rank)]
  C <- 0 * lasso
  C[rows, columns] <- parts$u %*% (d * t(parts$v))
  est <- list(
    rank = rank, u = drop(parts$u), v = drop(parts$v), d = d, u.index = rows, v.index = columns
  )
  list(est = est, C = C, thr = c(0.25, 0.5), BICtype = BICtype, BIC = log(sum((Y - X %*% C)^2)))
}

tsvd_wrapper <- function(Y, X, rank = NULL, BICtype = 2, thr = NULL, control = list()) {
  rank <- if (is.null(rank)) select_rank(Y, X) else rank
  tsvd(Y, X, rank, tsvd_ini(Y, X, rank), BICtype, thr, control)
}
# nolint end
