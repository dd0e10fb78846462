test_that("without kinship, a scan is lm()", {
  age <- cos(seq_len(nrow(x)))
  found <- dpp.scan(x, y, covariates = data.frame(age), kinship = "none", responses = "gene7")
  expected <- t(vapply(seq_len(ncol(x)), function(j) {
    coef(summary(lm(y[, "gene7"] ~ x[, j] + age)))[2, c(1, 2, 4)]
  }, numeric(3)))
  expect_equal(found$predictor, colnames(x))
  expect_equal(unname(as.matrix(found[c("effect", "se", "p")])), unname(expected), tolerance = 1e-4)
})

test_that("numbers choose and name columns from 1", {
  found <- dpp.scan(unname(x), unname(y), predictors = 4, responses = c(7, 8))
  named <- dpp.scan(x, y, predictors = "snp4", responses = c("gene7", "gene8"))
  expect_equal(found$predictor, c(4, 4))
  expect_equal(found$response, c(7, 8))
  expect_equal(found$effect, named$effect)
  expect_error(dpp.scan(x, y, predictors = 0), "from 1 to 12", class = "dppflow_error")
})

test_that("an interaction gives the effect in each context", {
  sex <- rep(c("f", "m"), length.out = nrow(x))
  trait <- cbind(trait = y[, 1] + 3 * x[, 2] * ifelse(sex == "f", 1, -1))
  found <- dpp.scan(x, trait, interaction = sex, kinship = diag(nrow(x)), predictors = 2)
  within <- vapply(c("f", "m"), function(each) coef(lm(trait ~ x[, 2], subset = sex == each))[2], 1)
  own <- found[found$term == "interaction", ]
  expect_equal(c(own$effect_f, own$effect_m), unname(within), tolerance = 1e-4)

  fit <- quietly(dpp.map(x, trait, interaction = sex, kinship = "none", factors = 0, seed = 0))
  expect_equal(fit$pairs$predictor[fit$pairs$term == "interaction"], "snp2")
})
