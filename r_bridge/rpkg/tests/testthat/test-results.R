fit <- quietly(cv.dpp(x, y, search = "paper"))

test_that("predictions are the intercept plus x times the coefficients", {
  expect_equal(predict(fit, x), sweep(x %*% coef(fit), 2, fit$intercept, "+"))
  expect_equal(predict(fit, x, type = "scores"), x %*% fit$weights)
})

test_that("a fit holds only R values", {
  fit$call <- NULL
  types <- rapply(unclass(fit), typeof)
  expect_setequal(types, c("logical", "integer", "double", "character"))
})

test_that("a store gives the fit back, and is not overwritten unasked", {
  path <- tempfile(fileext = ".zarr")
  write_dpp(fit, path)
  read <- read_dpp(path)
  same <- setdiff(names(fit), c("call", "data", "store"))
  expect_identical(read[same], fit[same])
  expect_refusal(write_dpp(dpp(x, y, rank = 1), path), "overwrite")
  expect_equal(read_dpp(path)$rank, 2)
  expect_refusal(residuals(read), "holds no data")
})

test_that("predictions can go straight to a file", {
  path <- predict(fit, x, output = tempfile(fileext = ".csv"))
  expect_equal(as.matrix(read.csv(path, row.names = 1)), predict(fit, x))
})

test_that("keep_data = FALSE leaves the data out", {
  light <- do.call(dpp, list(x, y, keep_data = FALSE))
  has_y <- function(fit) {
    length(grepRaw(writeBin(y[1:3], raw(), endian = "big"), serialize(fit, NULL), fixed = TRUE)) > 0
  }
  expect_true(has_y(fit))
  expect_false(has_y(light))
})

test_that("summaries name the strongest first", {
  top <- summary(fit, top = 1)
  expect_equal(top$predictors$predictor, c("snp1", "snp4"))
  expect_equal(sum(top$components$share), 1)
  expect_output(print(top), "Responses +10 of 24 selected")
})

test_that("every plot draws, for the empty model too, and leaves par() as it was", {
  grDevices::pdf(NULL)
  on.exit(grDevices::dev.off())
  empty <- quietly(dpp(x, y, lambda = 1e6))
  expect_equal(coef(empty), 0 * coef(fit))
  expect_equal(predict(empty, x)[1, ], colMeans(y))
  expect_output(print(summary(empty)), "the empty model")
  before <- graphics::par("mai", "mfrow")
  for (type in c("coefficients", "component")) {
    expect_silent(plot(fit, type))
    expect_silent(plot(empty, type))
  }
  expect_silent(plot(fit, main = "Title"))
  expect_equal(graphics::par("mai", "mfrow"), before)
  expect_refusal(plot(empty, "cv"), "not cross-validated")
  expect_refusal(plot(fit, "component", component = 3), "from 1 to the rank")
})

test_that("a choice that has no penalty is marked by a level line", {
  fit$cv$lambda[fit$cv$chosen] <- NaN
  file <- tempfile(fileext = ".pdf")
  grDevices::pdf(file, compress = FALSE, useKerning = FALSE)
  plot(fit)
  grDevices::dev.off()
  expect_true(any(grepl("(chosen)", readLines(file, warn = FALSE), fixed = TRUE, useBytes = TRUE)))
})
