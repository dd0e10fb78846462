test_that("errors are conditions in R's words, without a traceback", {
  error <- tryCatch(dpp(x, y, lambda = -1), error = identity)
  expect_s3_class(error, "dppflow_error")
  expect_match(conditionMessage(error), "^lambda is -1\\. [^\n]*$")
  expect_refusal(dpp(x, y, intercept = "no"), "^intercept is 'no'. Use TRUE or FALSE.$")
  expect_refusal(dpp(x, y, speed = 1), "no argument 'speed'")
  expect_refusal(predict(dpp(x, y), x, speed = 1), "no argument 'speed'")
  expect_refusal(dpp(x, y, memory_limit = "1GB"), "^[^-]*memory_limit[^-]*$")
  expect_refusal(dpp(x, "absent.zarr"), "absent.zarr")
})

test_that("messages count rows and columns from 1", {
  bad <- unname(x) + 0
  bad[3, 2] <- Inf
  expect_refusal(dpp(bad, y), "row 3, column 2\\.")
  expect_refusal(dpp(as.data.frame(bad), y), "row 3, column 'V2'")
})

test_that("warnings are conditions, and stay with the fit", {
  expect_warning(
    fit <- dpp(x, y[-1, ], join = "inner"), "Only the 59 they share",
    class = "dppflow_warning"
  )
  expect_match(fit$warnings, "Missing from Y: 's1'")
  expect_equal(rownames(fitted(fit)), rownames(x)[-1])
})

test_that("another version of the R package is refused", {
  dpp_python()
  version <- state$version
  on.exit(state$version <- version)
  state$version <- "0.0.1"
  expect_refusal(dpp(x, y), "version 0.0.1.*-m r_bridge install")
})

test_that("Python is never installed by name, and rpy2 is never loaded", {
  expect_refusal(dpp_python(install = "dppflow==0.1.0"), "neither a path nor a URL")
  expect_refusal(dpp_python("/no/such/python"), "no Python at")
  dpp(x, y)
  expect_false(reticulate::py_eval("'rpy2' in __import__('sys').modules"))
})

test_that("rows and columns without names count from 1", {
  incomplete <- unname(y)
  incomplete[c(1, 10), ] <- incomplete[, 24] <- NA
  said <- capture_warnings(dpp(unname(x), incomplete))
  expect_match(said, "left out: at positions 1, 10\\.", all = FALSE)
  expect_match(said, "columns at position 24:", all = FALSE)
})
