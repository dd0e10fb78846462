\name{write_dpp}
\alias{write_dpp}
\alias{read_dpp}
\title{Share a Model with Python and the Command Line}
\description{
Writes and reads the Zarr store of Python's \code{model.save} and of \command{dppflow fit}. A store
appears whole or not at all, and holds none of the data.
}
\usage{
write_dpp(object, path, overwrite = FALSE)

read_dpp(path)
}
\arguments{
\item{object}{A fit.}
\item{path}{A path or a URL, such as \file{model.zarr}.}
\item{overwrite}{Whether to replace a store that exists.}
}
\value{\code{read_dpp} gives a fit, and \code{write_dpp} its \code{path}, invisibly.}
\examples{
set.seed(1)
x <- matrix(rnorm(80 * 20), 80, dimnames = list(NULL, paste0("snp", 1:20)))
y <- matrix(rnorm(80 * 30), 80, dimnames = list(NULL, paste0("gene", 1:30)))
y[, 1:6] <- y[, 1:6] + x[, 1:3] \%*\% c(2, -1, 1) \%*\% t(rep(1, 6))

path <- tempfile(fileext = ".zarr")
write_dpp(dpp(x, y), path)
read_dpp(path)
}
