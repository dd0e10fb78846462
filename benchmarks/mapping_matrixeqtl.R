# MatrixEQTL's scan of every pair, for the map's speed benchmark. Reading the data is not timed.
#
#   Rscript mapping_matrixeqtl.R FOLDER N THRESHOLD
#
# Prints the seconds, the number of pairs below the threshold and the versions, as JSON.

arguments <- commandArgs(TRUE)
library(MatrixEQTL)

read_sliced <- function(name, what, size) {
  path <- file.path(arguments[1], name)
  values <- readBin(path, what, file.size(path) / size, size)
  sliced <- SlicedData$new(matrix(as.double(values), ncol = as.integer(arguments[2])))
  sliced$ResliceCombined(2000)
  sliced
}

snps <- read_sliced("X.int8", "integer", 1)
genes <- read_sliced("Y.float32", "double", 4)
invisible(capture.output(spent <- system.time(
  found <- Matrix_eQTL_engine(
    snps, genes,
    output_file_name = NULL, pvOutputThreshold = as.double(arguments[3]), verbose = FALSE
  )
)))
cat(sprintf(
  '{"seconds": %g, "pairs": %d, "version": "%s on %s"}\n',
  spent[["elapsed"]], as.integer(found$all$neqtls), format(packageVersion("MatrixEQTL")),
  basename(sessionInfo()$BLAS)
))
