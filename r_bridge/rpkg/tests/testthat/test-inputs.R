reference <- dpp(x, y)

test_that("every container gives the same model", {
  sparse <- Matrix::Matrix(x, sparse = TRUE)
  containers <- list(
    x + 0, as.data.frame(x), tibble::as_tibble(x), sparse, methods::as(sparse, "TsparseMatrix"),
    Matrix::Matrix(x, sparse = FALSE), I(x), data.frame(id = rownames(x), x, row.names = NULL)
  )
  for (container in containers) {
    expect_equal(coef(dpp(container, as.data.frame(y))), coef(reference), tolerance = 1e-10)
  }
})

test_that("integer, logical and factor NA are missing values", {
  incomplete <- x
  incomplete[c(3, 70)] <- NA
  expected <- coef(quietly(dpp(incomplete + 0, y)))
  expect_equal(expected, coef(reference), tolerance = 0.2)
  # The codes of these factors are not their values.
  factors <- data.frame(lapply(as.data.frame(incomplete), factor, levels = c(2, 0, 1)))
  sparse <- Matrix::Matrix(incomplete, sparse = TRUE)
  for (container in list(incomplete, as.data.frame(incomplete), factors, sparse)) {
    expect_equal(coef(quietly(dpp(container, y))), expected, tolerance = 1e-10)
  }
  expect_equal(coef(quietly(dpp(incomplete > 0, y))), coef(quietly(dpp((incomplete > 0) + 0, y))))
})

test_that("categories are never taken for numbers", {
  expect_refusal(dpp(data.frame(x, site = gl(3, 20, labels = c("u", "v", "w"))), y), "'site'.*'u'")
  expect_refusal(dpp(x, gl(2, 30)), "`y` holds factor values")
  expect_refusal(dpp(data.frame(x, day = Sys.Date()), y), "Column 'day' of `x` holds Date")
  batch <- factor(replace(rep(1:2, 30), 7, NA))
  expect_refusal(dpp(x, y, covariates = batch), "missing or infinite in row 7\\.")
  expect_refusal(dpp(x, y, covariates = data.frame(batch, row.names = rownames(x))), "'s7'")
})

test_that("samples and predictors are matched by name", {
  shuffled <- dpp(x, y[60:1, ])
  expect_equal(coef(shuffled), coef(reference))
  expect_equal(residuals(shuffled), y - predict(reference, x))
  expect_equal(predict(reference, x[, 12:1]), predict(reference, x))
  renamed <- `rownames<-`(y, paste0("s", 2:61))
  expect_refusal(dpp(x, renamed), "join='inner' to use.*join='position'")
  expect_equal(residuals(dpp(x, renamed, join = "position")), residuals(reference))
})

test_that("one row, one column and one component keep their shapes", {
  fit <- dpp(x, y, rank = 1)
  expect_equal(dim(fit$weights), c(12, 1))
  expect_equal(dimnames(predict(fit, x[2, , drop = FALSE])), list("s2", colnames(y)))
  expect_equal(dimnames(predict(fit, x[2, , drop = FALSE], type = "scores")), list("s2", "C1"))
  expect_equal(predict(fit, x[2, ])[1, ], predict(fit, x)[2, ])

  tiny <- quietly(dpp(x[, 1, drop = FALSE], y[, 1, drop = FALSE], rank = 1, sigma = 1))
  expect_equal(dimnames(coef(tiny)), list("snp1", "gene1"))
  expect_equal(dimnames(predict(tiny, x[2, 1, drop = FALSE])), list("s2", "gene1"))
  expect_equal(fitted(quietly(dpp(x[, 1], y[, 1], rank = 1, sigma = 1))), fitted(tiny)[, 1])
  expect_equal(dim(predict(tiny, c(0, 1, 2))), c(3, 1))

  vector <- quietly(dpp(x, y[, 1], rank = 1, sigma = 1))
  expect_equal(dim(coef(vector)), c(12, 1))
  expect_equal(fitted(vector) + residuals(vector), y[, 1])
  expect_named(predict(vector, x[2, , drop = FALSE]), "s2")
})

test_that("an array of responses comes back in R's order", {
  cube <- array(y, c(60, 4, 6), list(rownames(y), letters[1:4], NULL))
  fit <- dpp(x, cube)
  expect_equal(unname(coef(fit)), unname(coef(reference)))
  expect_equal(fit$response_dim, c(4, 6))
  expect_equal(predict(fit, x), array(predict(reference, x), dim(cube), dimnames(cube)))
  expect_equal(fitted(fit) + residuals(fit), cube)
})

test_that("names stay text, and data without names get none", {
  odd <- c("007", "NA", "caf\u00e9", "\u57fa\u56e0", " ", "=1+1", "`q`", "'", "\"", "\\", "%s", "")
  named <- `colnames<-`(x, odd)
  colnames(named)[3] <- iconv(odd[3], "UTF-8", "latin1")
  fit <- dpp(named, y)
  expect_identical(rownames(coef(fit)), odd)
  expect_equal(predict(fit, named[, 12:1]), predict(reference, x))
  bare <- dpp(unname(x), unname(y))
  expect_identical(names(attributes(coef(bare))), "dim")
  expect_null(dimnames(predict(bare, unname(x))))
  expect_equal(summary(bare)$predictors$predictor[1], 1)
})

test_that("a file is found again after setwd()", {
  folder <- tempfile()
  dir.create(folder)
  before <- setwd(folder)
  on.exit(setwd(before))
  write.csv2(t(y), "y.csv")
  fit <- dpp(x, dpp_file("y.csv", samples_in = "columns"))
  setwd(before)
  expect_equal(residuals(fit), residuals(reference))
})

test_that("row numbers left by sorting are not matched as ids, unless asked", {
  left <- function(values) `rownames<-`(values, sample(60))
  sorted <- list(x = left(x), y = left(y), age = left(cbind(age = sqrt(1:60))))
  expected <- coef(dpp(x, y, covariates = sqrt(1:60)))
  for (as in list(identity, as.data.frame)) {
    expect_warning(
      fit <- dpp(as(sorted$x), as(sorted$y), covariates = as(sorted$age)), "paired in order"
    )
    expect_equal(coef(fit), expected)
  }
  by_id <- sorted$x[rownames(sorted$y), ]
  rownames(y) <- rownames(sorted$x)
  expect_silent(fit <- dpp(by_id, y[sample(60), ], join = "exact"))
  expect_equal(coef(fit), coef(reference))
  filtered <- function(values) `rownames<-`(values, sample(2:61))
  said <- capture_warnings(dpp(filtered(x), filtered(y)))
  expect_match(said, "reordered.*pass join='position'.*join='exact'", all = FALSE)
})

test_that("a person is FID and IID", {
  people <- data.frame(FID = rep(1:30, 2), IID = rep(1:2, each = 30))
  table <- function(values) data.frame(people, values, row.names = NULL)
  expect_equal(coef(dpp(table(x), table(y)[60:1, ])), coef(reference))
})

test_that("genotypes may be letters, or a file a chromosome", {
  calls <- array(c("AA", "AG", "GG")[x + 1], dim(x), dimnames(x))
  expect_equal(coef(dpp(calls, y)), coef(reference))
  paths <- tempfile(c("chr1", "chr2"), fileext = ".csv")
  utils::write.csv(x[, 1:5], paths[1])
  utils::write.csv(x[, 6:12], paths[2])
  expect_equal(coef(dpp(paths, y)), coef(reference))
})

test_that("dates among the covariates are batches if few, and a trend if many", {
  for (days in list(factor(rep(0:2, 20)), 1:60)) {
    dates <- data.frame(day = as.Date("2020-01-01") + as.integer(days))
    expect_warning(fit <- dpp(x, y, covariates = dates), "holds dates")
    expect_equal(coef(fit), coef(dpp(x, y, covariates = days)))
  }
})

test_that("codes for missing values are warned of, or named", {
  coded <- replace(x, c(3, 70, 200), -9)
  expected <- quietly(dpp(replace(x, coded < 0, NA), y))
  expect_match(capture_warnings(dpp(coded, y)), "missing=list\\(x=-9\\)", all = FALSE)
  for (container in list(coded, as.data.frame(coded))) {
    fit <- quietly(dpp(container, y, missing = list(x = -9)))
    expect_equal(coef(fit), coef(expected))
  }
  expect_equal(quietly(fitted(fit)), quietly(fitted(expected)))
  expect_match(capture_warnings(predict(fit, coded)), "-9", all = FALSE)
  expect_equal(quietly(predict(fit, coded, missing = -9)), quietly(fitted(expected)))
  expect_refusal(dpp(x, y, missing = list(-9)), "list\\(x = -1")
})

test_that("a factor of two levels is a predictor, coded in the order of its levels", {
  set.seed(1)
  x <- data.frame(group = factor(rep(c("patient", "control"), 20), c("patient", "control")))
  x$age <- rnorm(40)
  numbers <- stats::model.matrix(~ group + age, x)[, -1]
  y <- numbers %*% matrix(1:6, 2) + rnorm(120, sd = 0.1)
  fit <- dpp(x, unname(y), rank = 2)
  expect_equal(unname(coef(fit)), unname(coef(dpp(unname(numbers), unname(y), rank = 2))))
  one <- data.frame(group = "control", age = x$age[2])
  expect_equal(c(predict(fit, one)), unname(predict(fit, x)[2, ]))
})
