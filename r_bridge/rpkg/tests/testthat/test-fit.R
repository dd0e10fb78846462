test_that("a fit finds what was planted, at positions from 1", {
  fit <- dpp(x, y)
  expect_equal(fit$rank, 2)
  expect_equal(fit$selected_predictors[1:4], c(snp1 = 1L, snp2 = 2L, snp3 = 3L, snp4 = 4L))
  expect_equal(unname(fit$selected_responses), 1:10)
  expect_equal(dimnames(coef(fit)), list(colnames(x), colnames(y)))
  expect_equal(as.matrix(coef(fit, sparse = TRUE)), coef(fit))
})

test_that("with no penalty and full rank it is lm(), covariates included", {
  batch <- factor(rep(c("u", "t", "v"), 20), levels = c("v", "u", "t"))
  design <- data.frame(age = seq(20, 79), batch)
  fit <- quietly(dpp(
    x[, 1:4], y[, 1:10],
    rank = 4, lambda = 0, sigma = 1e-3, covariates = design, tol = 1e-14
  ))
  truth <- lm(y[, 1:10] ~ x[, 1:4] + age + batch, design)
  ours <- rbind(fit$intercept, coef(fit), fit$covariate_coef)
  expect_equal(unname(ours), unname(coef(truth)), tolerance = 1e-5)
  expect_equal(rownames(fit$covariate_coef), c("age", "batch[u]", "batch[t]"))
  expect_equal(unname(residuals(fit)), unname(residuals(truth)), tolerance = 1e-5)
  expect_equal(predict(fit, x[, 1:4], covariates = design), fitted(fit))
  expect_refusal(predict(fit, x[, 1:4]), "fitted with the covariates 'age', 'batch'")
})

test_that("a double is a count only if it is whole", {
  expect_identical(coef(dpp(x, y, rank = 2)), coef(dpp(x, y, rank = 2L)))
  expect_refusal(dpp(x, y, rank = 2.5), "rank is 2.5")
  expect_refusal(cv.dpp(x, y, rank = c(1, 2.5)), "rank is 2.5")
  expect_refusal(cv.dpp(x, y, nfolds = 2.5), "nfolds is 2.5")
  expect_refusal(dpp(x, y, rank = NA_integer_), "`rank` must be")
  expect_refusal(dpp(x, y, standardize = NA), "`standardize` must be")
})

test_that("set.seed governs the folds", {
  errors <- function(seed) {
    set.seed(seed)
    quietly(cv.dpp(x, y, search = "paper"))$fold_errors
  }
  expect_identical(errors(1), errors(1))
  expect_false(isTRUE(all.equal(errors(1), errors(2))))
})

test_that("foldid sets the folds, and follows its samples through a join", {
  foldid <- rep(c(2, 3, 1), 20)
  errors <- function(...) quietly(cv.dpp(..., search = "paper"))$fold_errors
  given <- errors(x, y, foldid = foldid)
  expect_equal(ncol(given), 3)
  expect_equal(errors(x, y, foldid = 4 - foldid), given[, 3:1])
  expect_equal(
    errors(x, y[60:5, ], foldid = foldid, join = "inner"),
    errors(x[5:60, ], y[5:60, ], foldid = foldid[5:60])
  )
  expect_refusal(cv.dpp(x, y, foldid = 1:3), "foldid has 3 samples")
  expect_refusal(cv.dpp(x, y, foldid = foldid, groups = foldid), "Leave one out")
})

test_that("the default search marks one candidate", {
  fit <- quietly(cv.dpp(x, y))
  expect_s3_class(fit, c("cv.dpp", "dpp"), exact = TRUE)
  expect_equal(sum(fit$cv$chosen), 1)
  expect_gt(fit$cv$r2[fit$cv$chosen], 0.3)
  expect_true(all(1:4 %in% fit$selected_predictors))
})

test_that("stability selection keeps the planted predictors, and set.seed governs it", {
  fit <- dpp(x, y)
  stable <- function() {
    set.seed(1)
    quietly(stability_selection(fit, n_subsamples = 10))
  }
  found <- stable()
  expect_equal(found$stability$predictors[1:4], c(snp1 = 1, snp2 = 1, snp3 = 1, snp4 = 1))
  expect_lt(mean(found$stability$responses[11:24]), 0.2)
  expect_identical(found$stability, stable()$stability)
  expect_identical(coef(found), coef(fit))
  expect_output(print(found), "of 10 subsamples")
})
