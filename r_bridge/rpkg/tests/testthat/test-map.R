# snp4 drives four genes. snp9 drives gene20 alone.
y[, 20] <- y[, 20] + 2.5 * x[, 9]
fit <- quietly(dpp.map(x, y, seed = 0))

test_that("a map lists the planted pairs in data frames", {
  expect_s3_class(fit, c("dpp.map", "dpp"), exact = TRUE)
  found <- paste(fit$pairs$predictor, fit$pairs$response)
  expect_true(all(c(paste0("snp4 gene", 7:10), "snp9 gene20") %in% found))
  expect_equal(fit$pairs$effect[found == "snp9 gene20"], 2.5, tolerance = 0.2)
  expect_equal(fit$loci$n_responses, tabulate(fit$pairs$locus))
  expect_equal(fit$loci$set_size, tabulate(fit$sets$locus))
  expect_identical(fit$loci$component[fit$loci$predictor == "snp9"], NA_integer_)
  expect_type(fit$pairs$shared, "logical")
  expect_true("snp9" %in% names(fit$selected_predictors))
})

test_that("coefficients include the private effects, and give the predictions", {
  expect_gt(coef(fit)["snp9", "gene20"], 1.5)
  expect_equal(as.matrix(coef(fit, sparse = TRUE)), coef(fit))
  expect_equal(predict(fit, x), sweep(x %*% coef(fit), 2, fit$intercept, "+"))
  expect_equal(fitted(fit) + residuals(fit), y)
})

test_that("without names, and in an array, positions count from 1 in R's order", {
  cube <- quietly(dpp.map(unname(x), array(y, c(60, 4, 6)), seed = 0))
  alone <- cube$pairs[cube$pairs$predictor == 9, ]
  expect_equal(unlist(alone[c("response", "dim_1", "dim_2")], use.names = FALSE), c(20, 4, 5))
  expect_gt(coef(cube)[9, 20], 1.5)
  expect_equal(cube$evidence$predictor, 1:12)
})

test_that("a map is stored whole", {
  read <- read_dpp(write_dpp(fit, tempfile(fileext = ".zarr")))
  same <- setdiff(names(fit), c("call", "data", "store"))
  expect_identical(read[same], fit[same])
})

test_that("every plot draws, for an empty map too, and leaves par() as it was", {
  grDevices::pdf(NULL)
  on.exit(grDevices::dev.off())
  empty <- quietly(dpp.map(x[, 5:8], y[, 11:18], fdr = 1e-6, seed = 0))
  expect_equal(dim(empty$pairs), c(0, ncol(fit$pairs)))
  expect_output(print(summary(empty)), "Loci +none")
  expect_output(print(summary(fit)), "Surest pairs")
  before <- graphics::par("mai", "mfrow")
  for (type in c("genome", "pairs", "locus", "genotype", "calibration")) {
    expect_silent(plot(fit, type))
    expect_silent(plot(empty, type))
  }
  expect_equal(graphics::par("mai", "mfrow"), before)
  expect_refusal(plot(fit, "locus", locus = 99), "leading loci")
})

test_that("a map of images has clusters, counted from 1, and writes its maps", {
  save_mgh <- function(values, shape) {
    path <- tempfile(fileext = ".mgh")
    numbers <- function(x) writeBin(x, raw(), size = 4, endian = "big")
    header <- numbers(as.integer(c(1, shape, 3, 0)))
    writeBin(c(header, raw(284 - length(header)), numbers(as.double(values)), raw(20)), path)
    path
  }
  set.seed(1)
  x <- data.frame(group = gl(2, 20, labels = c("control", "patient")))
  images <- array(rnorm(6 * 5 * 4 * 40), c(6, 5, 4, 40))
  images[1:2, 1:2, 1:2, 21:40] <- images[1:2, 1:2, 1:2, 21:40] + 4
  fit <- dpp.map(x, save_mgh(images, dim(images)))
  expect_equal(fit$clusters$predictor[1], "group")
  expect_true(all(unlist(fit$clusters[1, c("i", "j", "k")]) %in% 1:2))
  atlas <- save_mgh(rep(c(7, 7, 2, 2, 2, 2), 20), c(6, 5, 4, 1))
  expect_equal(dpp_clusters(fit, atlas, c(`2` = "far", `7` = "near"))$region[1], "near")
  expect_true("locus1_z.mgh" %in% basename(write_dpp_images(fit, tempfile())))
})
