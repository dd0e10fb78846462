short <- quietly(cv.dpp(x, y, max_predictors = 2, seed = 0))

test_that("max_predictors is kept to, and the trade-off comes with the fit", {
  expect_equal(names(short$selected_predictors), c("snp1", "snp4"))
  expect_equal(short$ranks$rank[short$ranks$chosen], 2)
  expect_equal(short$sizes$r2[short$sizes$chosen], short$cv$r2[short$cv$chosen])
  expect_refusal(cv.dpp(x, y, max_predictors = 1.5), "whole number")
  short$shorter <- list(max_predictors = 25, r2 = 0.4)
  expect_output(print(short), "max_predictors = 25 gives one, with a CV R-squared of 0.4")
})

test_that("a biplot draws the standardized scores, and leaves par() as it was", {
  grDevices::pdf(NULL)
  on.exit(grDevices::dev.off())
  before <- graphics::par("mfrow", "pty")
  scores <- scale(x %*% short$weights) * sqrt(60 / 59)
  drawn <- biplot(short, newx = x, col = rep(1:2, 30))
  expect_equal(drawn$scores, scores, ignore_attr = TRUE)
  expect_equal(sort(biplot(short)$scores[, 2]), sort(unname(scores[, 2])))
  expect_equal(graphics::par("mfrow", "pty"), before)
  for (type in c("cv", "ranks", "sizes")) {
    expect_silent(plot(short, type))
  }
  expect_refusal(biplot(short, choices = c(1, 3)), "from 1 to the rank")
  expect_refusal(biplot(short, col = rep(1:2, 30)), "pass `newx`")
})
