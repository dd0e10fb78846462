fit <- cv.dpp(x, y, search = "paper", seed = 0, family = "mgaussian", alpha = 1)

test_that("s may name the fit's own penalty, and no other", {
  expect_equal(coef(fit, s = "lambda.min"), coef(fit))
  expect_equal(predict(fit, x, s = fit$lambda.min), predict(fit, x))
  expect_refusal(coef(fit, s = "lambda.1se"), "one_se = TRUE")
  expect_refusal(coef(fit, s = fit$lambda.1se), "one_se = TRUE")
  expect_refusal(predict(fit, x, s = 0.1), "not a path")
  expect_equal(coef(fit, "lambda.min"), coef(fit))
  expect_equal(predict(fit, x, "lambda.min"), predict(fit, x))
  expect_refusal(coef(fit, fit$lambda.1se), "one_se = TRUE")
  sparser <- cv.dpp(x, y, search = "paper", seed = 0, one_se = TRUE)
  expect_equal(coef(sparser, s = "lambda.1se"), coef(sparser))
  expect_refusal(coef(sparser, s = "lambda.min"), "one_se = FALSE")
})

test_that("predict takes newdata, and glmnet's types", {
  expect_equal(predict(fit, newdata = as.data.frame(x), type = "link"), predict(fit, x))
  expect_equal(predict(fit, type = "coefficients"), coef(fit))
  expect_equal(predict(fit, type = "nonzero"), fit$selected_predictors)
  expect_refusal(predict(fit), "fitted")
  expect_refusal(predict(fit, x, newdata = x), "once")
})

test_that("arguments that would change the model are explained", {
  expect_refusal(cv.dpp(x, y, family = "binomial"), "least squares")
  expect_refusal(cv.dpp(x, y, lambda = 1:3), "dpp\\(x, y, lambda =\\)")
  expect_refusal(dpp(x, y, penalty.factor = rep(1, 12)), "covariates")
  expect_refusal(dpp(y ~ x), "formula")
  expect_refusal(dpp(x, y, covariates = ~age), "model.frame")
})
