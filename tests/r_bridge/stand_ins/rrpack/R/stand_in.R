# A STAND-IN for rrpack's rssvd: its call and the shapes of its result, but not its method.
# It truncates the SVD of the least-squares coefficients, and divides them by niter.eea.

rssvd <- function(Y, X, nrank, control = list()) { # nolint: object_name_linter.
  parts <- svd(qr.solve(X, Y), nrank, nrank)
  sizes <- parts$d[seq_len(nrank)] / control$niter.eea
  list(U = drop(parts$u), V = drop(parts$v), D = sizes, rank = nrank)
}
