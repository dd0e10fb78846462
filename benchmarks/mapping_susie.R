# susieR's credible sets, with its defaults, for the mapping benchmark.
#
#   Rscript mapping_susie.R REGION.csv ...
#
# A file's first column is the response. Prints each file's sets, counting markers from 0, as JSON.

for (path in commandArgs(TRUE)) {
  region <- as.matrix(read.csv(path, header = FALSE, colClasses = "numeric"))
  sets <- susieR::susie(region[, -1], region[, 1])$sets$cs
  members <- vapply(sets, function(set) sprintf("[%s]", toString(set - 1)), "")
  cat("[", toString(members), "]\n")
}
