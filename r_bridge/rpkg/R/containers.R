# Bioconductor's experiments and R/qtl's crosses, with the places of their features.

# Bioconductor's DataFrame, such as colData(), has columns of several types.
as_base <- function(x) {
  if (is_s4(x, "DataFrame")) methods::as(x, "data.frame") else x
}

describe_experiment <- function(x, name) {
  assays <- SummarizedExperiment::assays(x)
  if (!length(assays)) {
    refuse("`", name, "` has no assay. Give it one, or pass a matrix.")
  }
  values <- assays[[1]]
  values <- if (is_s4(values, "sparseMatrix")) Matrix::t(values) else t(as.matrix(values))
  note <- if (length(assays) > 1) {
    sprintf(
      "`%s` has %d assays, and the first ('%s') was used. For another: assays(%s) <- assays(%s)[2]",
      name, length(assays), c(names(assays), "")[1], name, name
    )
  }
  c(describe_table(values, name), list(features = features(x), note = note))
}

# The columns that may say where each feature lies, and which alleles it has.
features <- function(x) {
  columns <- as.list(SummarizedExperiment::rowData(x))
  ranges <- SummarizedExperiment::rowRanges(x)
  if (is_s4(ranges, "GRangesList")) {
    # A gene lies where its exons do, if they share a chromosome and a strand.
    spans <- range(ranges)
    place <- methods::as(unlist(spans, use.names = FALSE), "data.frame")
    place <- place[ifelse(lengths(spans) == 1, cumsum(lengths(spans)), NA_integer_), ]
  } else {
    place <- if (!is.null(ranges)) methods::as(unname(ranges), "data.frame")
  }
  if (any(!is.na(place$start))) {
    columns <- c(place[c("seqnames", "start", "end", "strand")], columns)
  }
  plain <- Filter(function(column) is.atomic(column) || is_s4(column, "XStringSet"), columns)
  lapply(plain[!duplicated(names(plain))], function(column) {
    as_cells(if (is.numeric(column)) as.double(column) else paste(as.character(column)))
  })
}

describe_cross <- function(cross, name) {
  if (!inherits(cross, c("f2", "bc", "bcsft", "dh", "haploid", "riself", "risib"))) {
    refuse(
      "`", name, "` is a cross of the type ", class(cross)[1], ", whose genotype codes count no ",
      "alleles. Pass the probability of each founder's allele, from qtl::calc.genoprob()."
    )
  }
  codes <- do.call(cbind, lapply(cross$geno, chromosome_codes, cross))
  rownames(codes) <- cross_ids(cross)
  chromosome <- as_cells(genetic_map(cross)$chromosome)
  places <- list(chromosome = chromosome, position = as_cells(rep(NA_real_, ncol(codes))))
  note <- if (anyNA(codes) && is.null(cross$geno[[1]]$prob)) {
    "To infer the cross's missing genotypes from linked markers, pass qtl::calc.genoprob(cross)."
  }
  design <- lapply(c(sex = "sex", pgm = "pgm"), function(at) as_cells(paste(phenotype(cross, at))))
  if (!inherits(cross, c("f2", "bc", "bcsft"))) {
    design$sex[] <- "f" # a line's X is the same in both sexes
    design$pgm[] <- "0"
  }
  c(describe_array(codes, name), list(features = places, cross = TRUE, note = note), design)
}

# What qtl2::calc_genoprob() returns. Its attribute `pmap` may place the markers, in Mbp.
describe_probabilities <- function(probs, name) {
  chromosomes <- lapply(stats::setNames(nm = names(probs)), function(key) {
    describe_array(probs[[key]], name)
  })
  markers <- unlist(lapply(chromosomes, function(each) each$labels[[3]]), use.names = FALSE)
  places <- c(NA_real_, unlist(unname(attr(probs, "pmap"))))
  list(
    kind = "founders", chromosomes = chromosomes, markers = as_cells(markers),
    megabases = as_cells(unname(places[markers]))
  )
}

# After qtl::calc.genoprob(), a missing or partial genotype is its expectation, as in Haley-Knott.
chromosome_codes <- function(chromosome, cross) {
  recode <- function(codes) if (inherits(chromosome, "X")) x_codes(codes, cross) else codes
  codes <- recode(chromosome$data)
  prob <- chromosome$prob
  if (!all(colnames(codes) %in% colnames(prob))) {
    return(codes)
  }
  expected <- Reduce(`+`, lapply(seq_len(dim(prob)[3]), function(code) {
    recode(array(code, dim(codes))) * prob[, colnames(codes), code]
  }))
  unknown <- is.na(codes) | codes > 3
  replace(codes, unknown, expected[unknown])
}

# On X, R/qtl's 1 and 2 depend on sex and on the direction of the cross. Here BB and BY become 3.
x_codes <- function(codes, cross) {
  if (!inherits(cross, c("f2", "bc", "bcsft")) || isTRUE(any(codes > 2))) {
    return(codes)
  }
  male <- tolower(substr(phenotype(cross, "sex"), 1, 1)) %in% c("m", "1")
  reverse <- !male & phenotype(cross, "pgm") %in% 1 & !inherits(cross, "bc")
  replace(codes, which((codes == 2 & male) | (codes == 1 & reverse)), 3)
}

# Genotypes on X differ by sex and direction, so any trait that does would seem to be linked to X.
x_note <- function(cross) {
  varies <- function(name) length(unique(stats::na.omit(phenotype(cross, name)))) > 1
  design <- Filter(varies, c("sex", "pgm"))
  if (length(design) && any(vapply(cross$geno, inherits, NA, "X"))) {
    columns <- names(cross$pheno)[match(design, tolower(names(cross$pheno)))]
    sprintf(
      "Genotypes on X differ by %s, which can pass for linkage. Pass covariates = cross$pheno[%s].",
      paste(design, collapse = " and "), deparse1(columns)
    )
  }
}

phenotype <- function(cross, name) {
  at <- match(name, tolower(names(cross$pheno)))
  if (is.na(at)) rep(NA, nrow(cross$pheno)) else as.character(cross$pheno[[at]])
}

cross_ids <- function(cross) {
  ids <- phenotype(cross, "id")
  if (!anyNA(ids)) ids else if (.row_names_info(cross$pheno) > 0) rownames(cross$pheno)
}

phenotypes <- function(cross) {
  design <- tolower(names(cross$pheno)) %in% c("id", "sex", "pgm")
  measured <- vapply(cross$pheno, is.numeric, NA) & !design
  if (!any(measured)) {
    refuse("The cross has no numeric phenotype. Pass the responses as `y`.")
  }
  `rownames<-`(as.matrix(cross$pheno[measured]), cross_ids(cross))
}

# `y` may name phenotypes, as R/qtl's pheno.col does.
cross_responses <- function(cross, y) {
  if (is.character(y) && is.null(dim(y)) && any(y %in% names(cross$pheno))) {
    for (name in setdiff(y, names(cross$pheno))) {
      refuse("The cross has no phenotype '", name, "'. See qtl::phenames().")
    }
    return(`rownames<-`(cross$pheno[y], cross_ids(cross)))
  }
  if (is.null(y)) cross else y
}

genetic_map <- function(cross) {
  maps <- lapply(cross$geno, function(chromosome) chromosome$map)
  data.frame(chromosome = rep(names(maps), lengths(maps)), position = unname(unlist(maps)))
}

# A model's own positions are base pairs. Those of a cross are centimorgans, and stay in R.
with_genetic_map <- function(fit, cross) {
  position <- genetic_map(cross)$position
  for (table in c("loci", "sets", "pairs", "by_response", "evidence", "neighbours")) {
    fit[[table]]$position <- position[match(fit[[table]]$predictor, rownames(fit$weights))]
  }
  fit$position_unit <- "cM"
  fit
}
