test_that("a SummarizedExperiment is taken as it is, with its positions", {
  skip_if_not_installed("SummarizedExperiment")
  experiment <- function(values, ...) {
    SummarizedExperiment::SummarizedExperiment(list(first = t(values)), ...)
  }
  ranges <- function(...) GenomicRanges::GRanges(paste0(...))
  places <- data.frame(chr = "chr2", pos = 1:12 * 1000, REF = "A", ALT = "G")
  markers <- experiment(x, rowData = places)
  genes <- experiment(
    y, rowRanges = ranges("chr2:", 1:24 * 100, "-", 1:24 * 100 + 50, c(":+", ":-")),
    colData = data.frame(batch = gl(2, 30), age = sqrt(1:60))
  )
  design <- SummarizedExperiment::colData(genes)
  expect_equal(
    coef(dpp(markers, genes[, 60:1], covariates = design)),
    coef(dpp(x, y, covariates = methods::as(design, "data.frame")))
  )
  map <- quietly(dpp.map(markers, genes, seed = 0))
  grDevices::pdf(NULL)
  on.exit(grDevices::dev.off())
  expect_silent(plot(map, "pairs"))
  pairs <- map$pairs[match(c("gene7", "gene8"), map$pairs$response), ]
  expect_equal(pairs$position, c(4000, 4000))
  expect_equal(pairs$response_position, c(700, 850))
  expect_equal(pairs$effect_allele, c("G", "G"))

  exons <- GenomicRanges::GRangesList(ranges("1:", c("5-9", "20-30"), ":-"), ranges(1:2, ":1-2"))
  expect_equal(c(features(experiment(y[, 1:2], rowRanges = exons))$end), c(30, NA))

  fit <- dpp(markers, y)
  swapped <- experiment(2 - x, rowData = transform(places, REF = "G", ALT = "A"))
  expect_warning(predicted <- predict(fit, swapped), "allele", class = "dppflow_warning")
  expect_equal(predicted, predict(fit, markers))

  SummarizedExperiment::assays(genes)$second <- SummarizedExperiment::assay(genes) * 2
  expect_warning(dpp(x, genes), "2 assays, and the first \\('first'\\)")
})

test_that("a cross is taken as it is, with its map, and partial genotypes are missing", {
  skip_if_not_installed("qtl")
  set.seed(1)
  map <- qtl::sim.map(rep(100, 3), 6, include.x = FALSE, eq.spacing = TRUE)
  cross <- qtl::sim.cross(map, c(2, 40, 2, 0), 100)
  cross$pheno <- data.frame(cross$pheno, other = rnorm(100), id = 101:200, sex = 0:1)
  codes <- qtl::pull.geno(cross)
  cross$geno[[1]]$data[1:10, 1] <- 4:5
  codes[1:10, 1] <- NA
  said <- capture_warnings(fit <- dpp.map(cross, seed = 0))
  expect_match(said, "10 partial genotypes", all = FALSE)
  expect_equal(paste(fit$loci$chromosome, fit$loci$position)[1], "2 40")
  expect_equal(colnames(coef(fit)), c("phenotype", "other"))
  expect_equal(unname(quietly(predict(fit, cross))), unname(quietly(predict(fit, codes))))
  expect_equal(coef(quietly(dpp(cross, rank = 1))), coef(quietly(dpp(codes, cross$pheno[1:2], 1))))
  expect_equal(colnames(coef(quietly(dpp(cross, "other", rank = 1)))), "other")
  expect_refusal(dpp(cross, c("other", "weight")), "no phenotype 'weight'")
  expect_refusal(dpp(structure(cross, class = c("4way", "cross"))), "founder")
  expect_refusal(dpp(x), "`y` is missing")
})

test_that("the X chromosome is coded as R/qtl codes it", {
  skip_if_not_installed("qtl")
  for (type in c("f2", "bc")) {
    name <- paste0("fake.", type)
    cross <- get(utils::data(list = name, package = "qtl", envir = environment()))
    n <- nrow(cross$pheno)
    cross$pheno <- data.frame(sex = rep_len(0:1, n), pgm = rep_len(c(0, 0, type == "f2"), n))
    codes <- matrix(rep_len(c(1, 2, 2, NA, 1), 2 * n), n)
    expected <- qtl::reviseXdata(type, "simple", qtl::getsex(cross), geno = codes,
                                 cross.attr = attributes(cross))
    expect_equal(x_codes(codes, cross), expected)
    males <- cross$pheno$sex == 1
    cross$pheno <- cross$pheno[males, ]
    expect_equal(x_codes(codes[males, ], cross), expected[males, ])
  }
})

test_that("a cross of both sexes is warned of, unless it has covariates", {
  skip_if_not_installed("qtl")
  cross <- get(utils::data("fake.f2", package = "qtl", envir = environment()))
  said <- function(...) capture_warnings(dpp(cross, rank = 1, ...))
  expect_match(said(), "cross$pheno[c(\"sex\", \"pgm\")]", fixed = TRUE, all = FALSE)
  expect_false(any(grepl("linkage", said(covariates = cross$pheno[c("sex", "pgm")]))))
})

test_that("after calc.genoprob, genotypes give the LOD scores of R/qtl's own scan", {
  skip_if_not_installed("qtl")
  set.seed(1)
  map <- qtl::sim.map(rep(100, 3), 6, include.x = TRUE, eq.spacing = TRUE)
  cross <- qtl::sim.cross(map, c(2, 40, 1), 100, "bc", missing.prob = 0.4)
  cross$pheno$sex <- 1
  expect_match(capture_warnings(dpp(cross, rank = 1)), "calc.genoprob", all = FALSE)
  cross <- qtl::calc.genoprob(cross, step = 10, error.prob = 1e-10)
  described <- describe_cross(cross, "x")
  expect_false(anyNA(described$values))
  expect_null(described$note)
  scan <- qtl::scanone(cross, method = "hk")
  markers <- intersect(rownames(scan), colnames(described$values))
  r2 <- stats::cor(described$values[, markers], cross$pheno$phenotype)^2
  expect_equal(c(-50 * log10(1 - r2)), scan[markers, "lod"], tolerance = 1e-6)
})

test_that("founder probabilities are a dose for each founder of a marker", {
  states <- c("AA", "AB", "BB")
  certain <- aperm(outer(x[, 1:4], 0:2, "==") * 1, c(1, 3, 2))
  dimnames(certain) <- list(rownames(x), states, colnames(x)[1:4])
  probs <- list(`1` = certain[, , 1:3], `2` = certain[, , 4, drop = FALSE])
  class(probs) <- c("calc_genoprob", "list")
  doses <- cbind(2 - x[, 1:4], x[, 1:4])[, order(c(1:4, 1:4))]
  colnames(doses) <- paste0(colnames(doses), c(":A", ":B"))
  fit <- quietly(dpp(probs, y, rank = 1))
  expect_equal(coef(fit), coef(quietly(dpp(doses, y, rank = 1))))
  expect_equal(quietly(predict(fit, probs)), quietly(predict(fit, doses)))
})
