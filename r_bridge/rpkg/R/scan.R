dpp.scan <- function(x, y = NULL, covariates = NULL, groups = NULL, join = NULL, ...,
                     kinship = "auto", factors = 0, window = NULL, p_max = NULL, predictors = NULL,
                     responses = NULL, maf = 0, max_missing = 1, dominance = FALSE,
                     interaction = NULL, missing = NULL, workers = NULL, scheduler = NULL) {
  data <- with_association(gather(x, y, covariates, groups, join, missing), kinship, interaction)
  table <- as_data_frame(ask("scan", list(data = describe_data(data)), list(
    factors = factors, window = window, p_max = p_max, predictors = predictors,
    responses = responses, maf = maf, max_missing = max_missing, dominance = dominance,
    workers = workers, scheduler = scheduler, ...
  )))
  if (inherits(x, "cross")) {
    places <- genetic_map(x)
    markers <- unlist(lapply(x$geno, function(chromosome) colnames(chromosome$data)))
    table$position <- places$position[match(table$predictor, markers)]
  }
  table
}
