\name{dpp}
\alias{dpp}
\alias{cv.dpp}
\alias{dppflow}
\title{Fit a Two-Way Sparse Reduced-Rank Regression}
\description{
Regresses many responses on many predictors with a coefficient matrix of low rank that selects both.
\code{cv.dpp} tunes the model by cross-validation, and is the one for prediction; \code{\link{dpp.map}}
says which predictors drive which responses. \code{dpp} is the
paper's Double Projected Penalization with no tuning, which assumes independent noise of one size.
}
\usage{
dpp(x, y = NULL, rank = NULL, lambda = NULL, sigma = NULL, penalty = "lasso",
    covariates = NULL, intercept = TRUE, standardize = TRUE, join = NULL, ...,
    missing = NULL, workers = NULL, scheduler = NULL, seed = NULL,
    keep_data = TRUE)

cv.dpp(x, y = NULL, rank = NULL, nfolds = 5, foldid = NULL, groups = NULL,
       search = "auto", one_se = FALSE, penalty = "lasso", covariates = NULL,
       intercept = TRUE, standardize = TRUE, join = NULL, ..., missing = NULL,
       max_predictors = NULL, workers = NULL, scheduler = NULL, seed = NULL,
       keep_data = TRUE)
}
\arguments{
\item{x, y}{Predictors and responses, one row a sample: a matrix, a data frame, a sparse matrix, a
  path, several paths or a \code{\link{dpp_file}}; or an experiment or a cross, as below. Files and
  Zarr stores are read by Python and never loaded into R.
  \code{y} may also be a vector, or an array with more dimensions. \code{NA} is a missing value.
  Factors and text are numbers, genotypes such as \code{"AG"}, or two levels as 0 and 1: pass other categories as
  \code{covariates}, or code them with \code{\link{model.matrix}}.}
\item{rank}{The most components, or for \code{cv.dpp} the ranks to try. Estimated by default.}
\item{lambda}{The penalty on the norm of each predictor's weights, beside half the residual sum of
  squares. Unlike glmnet's, that sum is not divided by the number of samples. By default the
  universal penalty.}
\item{sigma}{The standard deviation of the noise. Estimated by default.}
\item{penalty}{\code{"lasso"}, \code{"mcp"} or \code{"scad"}.}
\item{covariates}{Terms that are neither penalised nor counted in the rank, such as age and batch: a
  data frame, a matrix, a vector or a path. Factors and text are categories. Dates are batches if
  there are few, and else a trend.}
\item{intercept}{Whether each response has an intercept.}
\item{standardize}{Whether to scale the predictors for the fit. Coefficients are in their own units
  either way.}
\item{join}{Where two inputs both have row names, their samples are matched by name.
  \code{"exact"} requires the same samples in each, and \code{"inner"} uses those that they share.
  \code{"position"} pairs the rows in order, whatever their names. The default is \code{"exact"},
  but if the row names of \code{x} and \code{y} are two shuffles of 1 to n, as sorting leaves them,
  rows are paired in order with a warning.}
\item{missing}{Codes that mark missing values, as \code{c(-9, -1)} for all inputs or
  \code{list(x = -1, y = -9, covariates = "-")} for each. A number that looks like such a code is
  otherwise kept, with a warning.}
\item{workers}{A number of Dask worker processes to start on this machine for this call.}
\item{scheduler}{The address of a running Dask scheduler.}
\item{seed}{Seeds the folds and every other draw, as \code{random_state} does in Python. By default
  it is drawn from R's generator, so \code{\link{set.seed}} governs it.}
\item{keep_data}{Whether the fit keeps its inputs (of files, only the paths), for \code{fitted},
  \code{residuals} and \code{\link{stability_selection}}. Set it to \code{FALSE} before saving a
  fit for people who must not have the data.}
\item{nfolds}{The number of folds.}
\item{foldid}{The fold of each row of \code{x}, in place of \code{nfolds}.}
\item{groups}{A group for each sample, such as its family, to be kept within one fold.}
\item{search}{\code{"auto"} searches the penalty, the rank, a ridge term, the screening of responses
  and a refit. \code{"paper"} tries the paper's ten multiples of the universal penalty.}
\item{one_se}{Whether to take the model of lowest rank, and then of fewest predictors, within one
  standard error of the best.}
\item{max_predictors}{Gives the best model with at most so many, without the lasso's shrinkage.}
\item{\dots}{Further options, as in Python: \code{tol}, \code{max_iter}, \code{n_rounds},
  \code{screen_alpha}, \code{screen_beta}, \code{checkpoint} and, for \code{dpp},
  \code{independent_copies}; and for a cluster, \code{memory_limit}, \code{tls_ca_file},
  \code{tls_cert} and \code{tls_key}.}
}
\details{
Of a \code{SummarizedExperiment}, the first assay is used, with positions and alleles from its
\code{rowRanges} or \code{rowData}. Its \code{colData} may be passed as \code{covariates}.

An R/qtl cross of two strains gives its genotypes as \code{x}, in its own codes, and its numeric
phenotypes but id, sex and pgm as \code{y}, which may then be left out or name some of them. Partial genotypes are
missing. After \code{qtl::calc.genoprob}, missing ones are replaced by their expectations, and
otherwise by the marker's mean. On X, BB and BY are 3 in either sex and direction: pass those as covariates. In inbred
lines, one step of the code is two copies of an allele.

Of glmnet's arguments, \code{family = "mgaussian"} and \code{alpha = 1} are accepted. Those that
would change the model give an error that says what to do.

Errors have the class \code{dppflow_error}, and warnings \code{dppflow_warning}. The option
\code{dppflow.progress} turns progress bars on or off; by default a terminal has them.
}
\value{
A list of class \code{dpp}, and also \code{cv.dpp} after cross-validation. It holds only R values,
so \code{\link{saveRDS}} keeps it whole.
\item{weights, loadings}{The factors of the coefficients: predictors by components, and responses by
  components. The responses of an array are in R's order, so that
  \code{array(fit$loadings[, 1], fit$response_dim)} restores their shape.}
\item{intercept, covariate_coef}{One intercept for each response, and the effects of the coded
  covariates, one row each.}
\item{selected_predictors, selected_responses}{The positions, with their names, of those that have
  non-zero coefficients.}
\item{rank, lambda, sigma, nobs}{The number of components, the penalty, the standard deviation of the noise and
  the number of samples.}
\item{strength}{The root mean square of each component's scores.}
\item{cv, fold_errors}{A data frame with one row for each candidate, whose \code{r2} is the held-out
  R-squared and whose \code{chosen} marks the fit; and the errors, candidates by folds.}
\item{ranks, sizes}{Data frames of the best \code{r2}, with its standard error, at each rank and at
  each number of predictors.}
\item{lambda.min, lambda.1se}{After cross-validation, \code{lambda} under the name of the rule that
  chose it.}
\item{warnings}{All that the fit warned of.}
}
\references{
Zhuang Ma, Zongming Ma and Tingni Sun, \dQuote{Adaptive Estimation in Two-way Sparse Reduced-rank
Regression}.
}
\seealso{\code{\link{predict.dpp}}, \code{\link{summary.dpp}}, \code{\link{write_dpp}},
\code{\link{dpp_python}}}
\examples{
set.seed(1)
x <- matrix(rnorm(80 * 20), 80, dimnames = list(NULL, paste0("snp", 1:20)))
y <- matrix(rnorm(80 * 30), 80, dimnames = list(NULL, paste0("gene", 1:30)))
y[, 1:6] <- y[, 1:6] + x[, 1:3] \%*\% c(2, -1, 1) \%*\% t(rep(1, 6))

fit <- cv.dpp(x, y)
fit
fit$selected_predictors

batch <- data.frame(batch = rep(c("a", "b"), 40))
dpp(x, y, rank = 1, covariates = batch)
}
