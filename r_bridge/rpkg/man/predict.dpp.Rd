\name{predict.dpp}
\alias{predict.dpp}
\alias{coef.dpp}
\alias{fitted.dpp}
\alias{residuals.dpp}
\title{Coefficients, Predictions and Residuals}
\description{What a fit says of the predictors, of new samples and of its own.}
\usage{
\method{coef}{dpp}(object, sparse = FALSE, ..., s = NULL)

\method{predict}{dpp}(object, newx, covariates = NULL, type = "response", output = NULL,
        overwrite = FALSE, ..., newdata = NULL, s = NULL, missing = NULL,
        workers = NULL, scheduler = NULL)

\method{fitted}{dpp}(object, ...)

\method{residuals}{dpp}(object, ...)
}
\arguments{
\item{object}{A fit.}
\item{sparse}{Whether to return a \code{dgCMatrix}, which large problems need.}
\item{s}{As in glmnet, but a fit is one model: \code{"lambda.min"}, or \code{"lambda.1se"} if it had
  \code{one_se = TRUE}, or its own \code{lambda}. Any other is an error.}
\item{newx, newdata}{New predictors, in any form that \code{\link{dpp}} takes, or a vector for one sample.
  Columns are matched by name where both sides have names, and variants by position and alleles
  where both have those; swapped alleles are recoded. \code{NA} becomes the training mean.}
\item{covariates}{The new samples' covariates, if the fit had any.}
\item{type}{\code{"response"}, or \code{"scores"} for each sample's value on each component.
  glmnet's \code{"link"}, \code{"coefficients"} and \code{"nonzero"} work too.}
\item{output}{A path ending in \file{.zarr}, \file{.csv}, \file{.tsv} or \file{.csv.gz}, to which
  the predictions are written without coming into R.}
\item{overwrite}{Whether to replace an \code{output} that exists.}
\item{missing, workers, scheduler, \dots}{As in \code{\link{dpp}}.}
}
\value{
\code{coef} gives a matrix of predictors by responses; the intercepts are in
\code{object$intercept}. The others give one row a sample, in the shape that \code{y} had.
\code{fitted} and \code{residuals} follow the order of \code{x}, and read any files again.
}
\examples{
set.seed(1)
x <- matrix(rnorm(80 * 20), 80, dimnames = list(NULL, paste0("snp", 1:20)))
y <- matrix(rnorm(80 * 30), 80, dimnames = list(NULL, paste0("gene", 1:30)))
y[, 1:6] <- y[, 1:6] + x[, 1:3] \%*\% c(2, -1, 1) \%*\% t(rep(1, 6))
fit <- dpp(x, y)

coef(fit)[1:4, 1:3]
predict(fit, x[1:2, ])[, 1:3]
sd(residuals(fit))
}
