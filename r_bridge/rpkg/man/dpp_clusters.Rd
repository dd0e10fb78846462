\name{dpp_clusters}
\alias{dpp_clusters}
\alias{write_dpp_images}
\title{Clusters and Images of a Map}
\description{
For responses that were read from images, \code{dpp_clusters} lists each locus's connected regions.
\code{write_dpp_images} writes each locus's and component's effect, z and thresholded maps, in the
format that came in.
}
\usage{
dpp_clusters(object, atlas = NULL, labels = NULL)

write_dpp_images(object, folder, overwrite = FALSE)
}
\arguments{
\item{object}{A fit of \code{\link{dpp.map}}.}
\item{atlas}{The path of an image of numbered regions, or one a hemisphere.}
\item{labels}{The regions' names: a file, or text named by their numbers.}
\item{folder}{Where to write.}
\item{overwrite}{Whether to replace files that exist.}
}
\value{
A data frame, which without an atlas is \code{object$clusters}: \code{locus}, \code{predictor},
\code{size}, \code{extent}, \code{p_fwe}, \code{peak_z}, \code{effect}, the peak's place, with indices
and vertices from 1, and its \code{region}. \code{write_dpp_images} gives the paths, invisibly.
}
