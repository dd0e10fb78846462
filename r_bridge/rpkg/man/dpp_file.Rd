\name{dpp_file}
\alias{dpp_file}
\title{Say How to Read a File}
\description{
A plain path will do wherever data are wanted. Use this to settle what a file leaves open.
}
\usage{
dpp_file(path, variable = NULL, samples_in = NULL, sep = NULL, decimal = NULL,
         encoding = NULL, header = NULL, ids = NULL, sheet = NULL,
         skip = NULL, mask = NULL, mesh = NULL)
}
\arguments{
\item{path}{A path or a URL of a Zarr store, a table or any other file that dppflow reads.
  Several paths, or a pattern, for a file a chromosome or an image a subject.}
\item{variable}{The array to take from a file that holds several.}
\item{samples_in}{\code{"rows"}, \code{"columns"} or the name of a dimension.}
\item{sep, decimal, encoding}{The separator, decimal mark and encoding of a text file.}
\item{header}{Whether the first row names the columns.}
\item{ids}{Whether the first column names the rows, or the name of the column that does.}
\item{sheet}{The sheet of a workbook, by name or by position from 1.}
\item{skip}{The number of lines above the table.}
\item{mask}{The path of an image of the voxels or vertices to read, or one a hemisphere.}
\item{mesh}{The paths of the GIFTI or FreeSurfer surfaces that clusters follow.}
}
\value{A description of the file. Nothing is read until it is used.}
\examples{
set.seed(1)
x <- matrix(rnorm(80 * 20), 80)
genes_in_rows <- t(x[, 1] \%o\% rep(2, 10) + rnorm(80 * 10))
path <- tempfile(fileext = ".csv")
write.table(genes_in_rows, path, sep = ",", row.names = FALSE, col.names = FALSE)

dpp(x, dpp_file(path, samples_in = "columns"))
}
