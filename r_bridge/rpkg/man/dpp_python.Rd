\name{dpp_python}
\alias{dpp_python}
\title{Find or Set Up the Package's Python}
\description{
Starts a Python that has dppflow. The first fit does this by itself, so call it only to choose a
Python, to set one up, or to see which is in use. An R session cannot change its Python later.
}
\usage{
dpp_python(python = NULL, install = NULL)
}
\arguments{
\item{python}{A Python executable or a virtual environment. With \code{install}, the Python (3.11 or
  later) from which to make the new environment.}
\item{install}{A checkout of dppflow, a wheel of it, a URL that starts with \code{git+}, or
  \code{TRUE} for the source that this package came from. It is installed, with what it needs, in a
  virtual environment under \code{tools::R_user_dir("dppflow")}. A bare name is refused, as dppflow
  is in no registry.}
}
\details{
A Python that reticulate runs already, or was told to use (\env{RETICULATE_PYTHON},
\code{use_python}), comes first. Otherwise it is the first of these to have this version of dppflow:
the Python that ran \command{python -m r_bridge install}, the environment that \code{install} made,
the active virtual environment, that of the \command{dppflow} command, and \command{python3}.

If none has it, or you have called \code{py_require}, reticulate 1.41 or later makes a Python by
itself. dppflow is then required from the checkout or the git commit that this package was installed
from, unless you have required it from elsewhere.
}
\value{The path of the Python in use.}
\examples{
dpp_python()
}
