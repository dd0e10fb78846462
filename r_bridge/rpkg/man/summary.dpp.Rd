\name{summary.dpp}
\alias{summary.dpp}
\alias{print.dpp}
\alias{print.summary.dpp}
\alias{plot.dpp}
\alias{biplot.dpp}
\title{Print, Summarise and Plot a Fit}
\description{Shows what was found. These, and \code{coef}, work without Python.}
\usage{
\method{print}{dpp}(x, ...)

\method{summary}{dpp}(object, top = 5, components = 5, ...)

\method{plot}{dpp}(x, type = if (is.null(x$cv)) "coefficients" else "cv", component = 1,
     top = 20, ...)

\method{biplot}{dpp}(x, choices = 1:2, top = 10, newx = NULL, ...)
}
\arguments{
\item{x, object}{A fit.}
\item{top}{The most predictors, and responses, to show.}
\item{components}{The most components to summarise.}
\item{type}{\code{"cv"}: held-out R-squared along the best path of penalties at each of the six best
  ranks, with other candidates in grey and the chosen one circled.
  \code{"ranks"} and \code{"sizes"}: the best at each rank, and at each number of predictors.
  \code{"coefficients"}: a heat map of the strongest.
  \code{"component"}: one component's top predictors and responses. \code{"stability"}: the result
  of \code{\link{stability_selection}}, as bars, or as a curve if \code{top} or more are stable.}
\item{component}{The component to plot.}
\item{choices}{The two components of a biplot. It draws the samples' scores twice: under the
  predictors' standardized weights, and under the responses' standardized loadings.}
\item{newx}{The samples to draw, which needs Python. \code{col} may then give each a colour.}
\item{\dots}{For the plots, graphical parameters such as \code{main}.}
}
\value{
\code{summary} gives a list with the data frames \code{components}, \code{predictors} and
\code{responses}. A standardized weight is the change in a component's score, in standard
deviations, for one standard deviation of the predictor. A standardized loading is the change in a
response, in the unit in which it was fitted, for one standard deviation of the score.
\code{biplot} returns its \code{scores}, \code{predictors} and \code{responses}, invisibly.
}
\examples{
set.seed(1)
x <- matrix(rnorm(80 * 20), 80, dimnames = list(NULL, paste0("snp", 1:20)))
y <- matrix(rnorm(80 * 30), 80, dimnames = list(NULL, paste0("gene", 1:30)))
y[, 1:6] <- y[, 1:6] + x[, 1:3] \%*\% c(2, -1, 1) \%*\% t(rep(1, 6))
fit <- cv.dpp(x, y, search = "paper")

summary(fit)
plot(fit)
plot(fit, "component")
}
