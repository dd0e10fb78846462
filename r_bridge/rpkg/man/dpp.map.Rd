\name{dpp.map}
\alias{dpp.map}
\alias{dpp_table}
\alias{print.dpp.map}
\alias{summary.dpp.map}
\alias{print.summary.dpp.map}
\alias{plot.dpp.map}
\title{Map Loci to Responses}
\description{
Finds which predictors drive which responses, at a stated false discovery rate. Effects are shared,
through sparse components, or specific to one response. The noise may have hidden factors, heavy
tails, any units and related samples.
}
\usage{
dpp.map(x, y = NULL, fdr = 0.05, covariates = NULL, groups = NULL, join = NULL,
        ..., kinship = "auto", factors = "auto", maf = 0, dominance = FALSE,
        interaction = NULL, missing = NULL, workers = NULL, scheduler = NULL,
        seed = NULL, keep_data = TRUE)

dpp_table(object, name = "pairs", fdr = NULL)

\method{summary}{dpp.map}(object, top = 10, ...)

\method{plot}{dpp.map}(x, type = "genome", locus = 1, top = 20, ...)
}
\arguments{
\item{x, y, covariates, join, missing, workers, scheduler, seed, keep_data}{As in \code{\link{dpp}}.
  For \code{plot}, \code{x} is a map.}
\item{fdr}{The false discovery rate of the reported pairs. \code{dpp_table} reads a map at another
  rate, stricter or looser, without a new fit.}
\item{name}{\code{"loci"}, \code{"sets"}, \code{"pairs"} or \code{"by_response"}.}
\item{groups, kinship, factors, maf, dominance, interaction}{As in \code{\link{dpp.scan}}.}
\item{object}{A map.}
\item{top}{The most rows, or responses, to show.}
\item{type}{\code{"genome"}: the evidence at each predictor, with the loci and their numbers of
  responses. \code{"pairs"}: each pair's predictor against its response. \code{"locus"}: a credible
  set among the markers in LD, and its responses. \code{"genotype"}: its strongest response by
  genotype, with whiskers at 10\% and 90\%. \code{"founders"}: each founder's effect on that
  response, along the chromosome. \code{"calibration"}: the scan against permuted data.
  Without positions, the order of the columns is used.}
\item{locus}{The number of one of the leading loci.}
\item{\dots}{For \code{dpp.map}, \code{checkpoint} and the options of a cluster. For \code{plot},
  graphical parameters.}
}
\value{
A fit of the classes \code{dpp.map} and \code{\link{dpp}}, for \code{\link{predict.dpp}},
\code{coef}, \code{\link{write_dpp}} and \code{saveRDS}, with these data frames:
\item{loci}{A row a locus: its lead \code{predictor}, its \code{component} (\code{NA} if it is
  trait-specific), \code{term}, \code{n_responses}, \code{set_size}, \code{purity} and \code{region}.}
\item{sets}{A row a member of a locus's 95\% credible set, with its \code{pip}.}
\item{pairs}{A row a discovery: \code{locus}, \code{predictor}, \code{response}, \code{effect},
  \code{se}, \code{q} and \code{shared}. An additive effect is that of one unit of the predictor.
  \code{marginal_effect}, \code{marginal_se} and \code{marginal_p} are the plain test's. Each founder
  or context has \code{effect_NAME} and \code{se_NAME}.}
\item{by_response}{A row a response, with or without a locus: \code{n}, \code{heritability}, its
  best \code{predictor} with that one's \code{p}, and a \code{q} for the response.}
\item{evidence}{A row a predictor: \eqn{-\log_{10} P}{-log10 P} of its strongest link.}

Chromosomes, positions, alleles and distances are added where the inputs have them. Positions are
base pairs; for a cross they are centimorgans, which \code{write_dpp} leaves out. Columns without
names, and voxels, are numbered from 1.
}
\examples{
set.seed(1)
x <- matrix(rbinom(100 * 20, 2, 0.4), 100, dimnames = list(NULL, paste0("snp", 1:20)))
y <- matrix(rnorm(100 * 30), 100, dimnames = list(NULL, paste0("gene", 1:30)))
y[, 1:6] <- y[, 1:6] + x[, 3]
y[, 20] <- y[, 20] + 1.5 * x[, 12]

fit <- dpp.map(x, y, seed = 0)
summary(fit)
dpp_table(fit, "loci", fdr = 0.2)
plot(fit)
}
