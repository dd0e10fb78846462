\name{stability_selection}
\alias{stability_selection}
\title{How Often Each Predictor and Response Is Selected}
\description{Refits a model's chosen settings on random halves of the samples.}
\usage{
stability_selection(object, x = NULL, y = NULL, covariates = NULL, groups = NULL,
                    join = NULL, n_subsamples = NULL, threshold = NULL, ...,
                    missing = NULL, workers = NULL, scheduler = NULL, seed = NULL)
}
\arguments{
\item{object}{A fit.}
\item{x, y, covariates, groups, join, missing}{The data of the fit, if it does not keep them.}
\item{n_subsamples}{An even number of subsamples, 100 by default: each half is paired with the
  other.}
\item{threshold}{The share of them in which something must be selected to count as stable:
  above 0.5, and 0.75 by default.}
\item{workers, scheduler, seed, \dots}{As in \code{\link{dpp}}.}
}
\value{
The fit, with the list \code{stability} added.
\item{predictors, responses}{The share of subsamples that selected each.}
\item{predictor_bound, response_bound}{Bounds on the expected number of false selections among the
  stable ones. They hold if the fit is no worse than guessing, and the variables without an effect
  are exchangeable.}
\item{threshold, n_subsamples}{As used.}
}
\examples{
set.seed(1)
x <- matrix(rnorm(80 * 20), 80, dimnames = list(NULL, paste0("snp", 1:20)))
y <- matrix(rnorm(80 * 30), 80, dimnames = list(NULL, paste0("gene", 1:30)))
y[, 1:6] <- y[, 1:6] + x[, 1:3] \%*\% c(2, -1, 1) \%*\% t(rep(1, 6))

fit <- stability_selection(dpp(x, y), n_subsamples = 20)
which(fit$stability$predictors >= fit$stability$threshold)
plot(fit, "stability")
}
