# Getting dppflow into a Python. It is in no registry, so it is never asked for by its name alone.

# Readers that are small, and have wheels for every system.
extras <- "excel,nifti"

# Where the Python package of this very version is: inside this one, or where this one came from.
own_source <- function(about = utils::packageDescription("dppflow"),
                       bundled = system.file("python-source", package = "dppflow")) {
  if (nzchar(bundled)) {
    path <- utils::URLencode(normalizePath(bundled, "/"), reserved = TRUE, repeated = TRUE)
    return(paste0("file:///", sub("^/", "", gsub("%2F", "/", gsub("%3A", ":", path)))))
  }
  url <- if (identical(about$RemoteType, "github") && about$RemoteHost == "api.github.com") {
    sprintf("https://github.com/%s/%s", about$RemoteUsername, about$RemoteRepo)
  } else if (isTRUE(about$RemoteType %in% c("git", "git2r", "xgit"))) {
    sub("^/", "file:///", sub("^(git@[^:/]+):", "ssh://\\1/", about$RemoteUrl))
  }
  if (!is.null(url)) paste0("git+", url, "@", about$RemoteSha)
}

known_source <- function() {
  source <- own_source()
  if (is.null(source)) {
    refuse("This package does not know where it came from. Give a checkout, a wheel or a git URL.")
  }
  source
}

requirement <- function(source) {
  sprintf("dppflow[%s] @ %s", extras, source)
}

# reticulate 1.41 and later makes a Python that meets the requirements declared in the session.
can_manage <- function() {
  declined <- tolower(Sys.getenv("RETICULATE_USE_MANAGED_VENV")) %in% c("no", "false", "0")
  !declined && "py_require" %in% getNamespaceExports("reticulate")
}

py_require <- function(...) {
  getExportedValue("reticulate", "py_require")(...)
}

has_own_requirements <- function() {
  any(!vapply(py_require()$history, function(request) request$env_is_package, logical(1)))
}

# Whether dppflow is now among the requirements. The user's own source for it comes first.
require_dppflow <- function() {
  declared <- py_require()$packages
  if (any(grepl("^dppflow *(\\[[^]]*\\])? *($|[<>=~!])", declared, ignore.case = TRUE))) {
    refuse(
      "py_require() was given dppflow by its name, but it is in no registry. Restart R, and leave ",
      "that call out, or give it a checkout, a wheel or a git URL."
    )
  }
  projects <- file.exists(file.path(declared, "dppflow", "_version.py"))
  named <- any(projects | grepl("dppflow", basename(declared)) | startsWith(declared, "dppflow"))
  source <- if (!named) own_source()
  if (named || !is.null(source)) {
    py_require(if (!named) requirement(source), python_version = ">=3.11")
  }
  named || !is.null(source)
}

# Makes the package's own virtual environment, and installs dppflow there.
install_python <- function(python, from) {
  from <- if (isTRUE(from)) requirement(known_source()) else pip_source(from)
  base <- if (is.null(python)) plain_python() else executable(python)
  code <- "import sys; print(sys.version_info >= (3, 11)); print(sys.base_prefix)"
  facts <- system2(base, c("-c", shQuote(code)), stdout = TRUE)
  if (!identical(facts[1], "True")) {
    refuse(base, " is not Python 3.11 or later. Pass one that is, as `python =`.")
  }
  python <- in_environment(own_environment())
  # R puts the system's libraries first. With the system's libpython, pip would have no ssl.
  libraries <- Filter(nzchar, c(file.path(facts[2], "lib"), Sys.getenv("LD_LIBRARY_PATH")))
  with_variable("LD_LIBRARY_PATH", paste(libraries, collapse = ":"), {
    run_python(base, "-m", "venv", own_environment())
    run_python(python, "-m", "pip", "install", "--quiet", from)
  })
  python
}

# A bare name would send pip to a registry, where "dppflow" is nothing or somebody else's.
pip_source <- function(from) {
  check_path(from, "install")
  if (file.exists(from)) {
    return(normalizePath(from))
  }
  if (!grepl("^(git[+][a-z]+://|https://.*[.](whl|git)$)", from)) {
    refuse(
      "`install` is \"", from, "\", which is neither a path nor a URL. Give a checkout, a wheel, ",
      "or a git URL that starts with git+. dppflow is in no registry."
    )
  }
  sub("^(https://.*[.]git)$", "git+\\1", from)
}

run_python <- function(python, ...) {
  if (system2(python, shQuote(c(...))) != 0) {
    refuse("This command failed, with the messages above: ", paste(c(python, ...), collapse = " "))
  }
}
