\name{dpp.scan}
\alias{dpp.scan}
\title{Test Each Predictor Against Each Response}
\description{
The plain mixed-model test of each pair. Each response is fitted on its own observed samples; one
with two values, by a logistic model.
}
\usage{
dpp.scan(x, y = NULL, covariates = NULL, groups = NULL, join = NULL, ...,
         kinship = "auto", factors = 0, window = NULL, p_max = NULL,
         predictors = NULL, responses = NULL, maf = 0, max_missing = 1,
         dominance = FALSE, interaction = NULL, missing = NULL, workers = NULL,
         scheduler = NULL)
}
\arguments{
\item{x, y, covariates, join, missing, workers, scheduler}{As in \code{\link{dpp}}. \code{x} may
  also be the founder probabilities that \code{qtl2::calc_genoprob} returns.}
\item{groups}{Each sample's individual, family or cage, as a random effect.}
\item{kinship}{\code{"auto"} takes it from all of \code{x} if that holds genotypes, and
  \code{"predictors"} in any case. Or \code{"none"}, a square matrix, or a file of GCTA, KING or
  PLINK 2.}
\item{factors}{The number of hidden factors of \code{y} to adjust for, or \code{"auto"}.}
\item{window}{Test only pairs that are at most this many base pairs apart.}
\item{p_max}{Keep only the rows with so small a P value.}
\item{predictors, responses}{Test only these: names, numbers or a logical vector.}
\item{maf, max_missing}{Test only markers with at least this minor allele frequency, and at most this
  share of missing calls.}
\item{dominance}{Add a term for the heterozygotes' departure from the homozygotes' midpoint.}
\item{interaction}{A number or category on which effects may depend: a vector, or the name of a
  covariate. It is also a covariate.}
\item{\dots}{The options of a cluster.}
}
\value{
A data frame with a row a pair: \code{predictor}, \code{response}, \code{effect}, \code{se},
\code{p}, \code{neg_log10_p}, \code{n} and \code{frequency}, then any positions and alleles. With
dominance, an interaction or founders there is a row for each \code{term}, with \code{df},
\code{lod}, and \code{effect_NAME} and \code{se_NAME} for each context or founder.
}
\seealso{\code{\link{dpp.map}}}
\examples{
set.seed(1)
x <- matrix(rbinom(100 * 40, 2, 0.4), 100, dimnames = list(NULL, paste0("snp", 1:40)))
y <- matrix(rnorm(100 * 3), 100, dimnames = list(NULL, paste0("gene", 1:3)))
y[, 2] <- y[, 2] + x[, 7]

dpp.scan(x, y, p_max = 1e-4)
}
