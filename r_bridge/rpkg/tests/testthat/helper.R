# Predictors 1 to 3 drive responses 1 to 6 through one component, and predictor 4 drives 7 to 10.
planted <- function(n = 60) {
  set.seed(1)
  samples <- paste0("s", seq_len(n))
  x <- matrix(rbinom(n * 12, 2, 0.5), n, dimnames = list(samples, paste0("snp", 1:12)))
  y <- matrix(rnorm(n * 24), n, dimnames = list(samples, paste0("gene", 1:24)))
  y[, 1:6] <- y[, 1:6] + drop(x[, 1:3] %*% c(3, -2, 2))
  y[, 7:10] <- y[, 7:10] + 3 * x[, 4]
  list(x = x, y = y)
}

x <- planted()$x
y <- planted()$y

quietly <- function(code) {
  suppressWarnings(code, classes = "dppflow_warning")
}

expect_refusal <- function(code, pattern) {
  expect_error(code, pattern, class = "dppflow_error")
}
