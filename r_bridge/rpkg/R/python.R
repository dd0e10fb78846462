# Finding and starting a Python that has dppflow.

dpp_python <- function(python = NULL, install = NULL) {
  if (!is.null(install)) {
    python <- install_python(python, install)
  } else if (!is.null(python)) {
    python <- executable(python)
  }
  if (!reticulate::py_available()) {
    # reticulate 1.28 takes any pyproject.toml for Poetry's, and warns.
    withCallingHandlers(start_python(python), error = blame_reticulate, warning = function(w) {
      if (grepl("appears to use Poetry", conditionMessage(w))) invokeRestart("muffleWarning")
    })
  } else if (is.null(state$serve) && isTRUE(reticulate::py_config()$ephemeral)) {
    require_dppflow()
  }
  running <- reticulate::py_config()$python
  if (!is.null(python) && !same_python(python, running)) {
    refuse(
      "This R session already runs ", running, ", and cannot change it. Restart R, and call ",
      "dpp_python(\"", python, "\") first."
    )
  }
  if (is.null(state$serve)) {
    connect(running)
  }
  running
}

# reticulate examines a Python with a script of its own, and does not say why that failed.
blame_reticulate <- function(e) {
  if (grepl("^Error [0-9]+ occurred running", conditionMessage(e))) {
    refuse(
      "reticulate ", format(utils::packageVersion("reticulate")), " cannot start this Python (",
      sub("[: ]*$", "", conditionMessage(e)), "). Old releases, such as 1.28, stop at Python ",
      "3.11. Run install.packages(\"reticulate\"), and restart R."
    )
  }
}

connect <- function(running) {
  service <- tryCatch(reticulate::import("r_bridge.service", convert = FALSE), error = function(e) {
    cause <- strsplit(conditionMessage(e), "\n")[[1]][1]
    refuse(running, " cannot load dppflow (", cause, "). Restart R. ", way_to_python)
  })
  state$version <- format(utils::packageVersion("dppflow"))
  state$serve <- function(message) reticulate::py_to_r(service$serve(message))
}

way_to_python <- paste(
  "Call dpp_python(\"path/to/python\") with one that has dppflow, or set one up with",
  "dpp_python(install = TRUE), or with a checkout, a wheel or a git URL in place of TRUE."
)

# A choice that the user has made through reticulate comes before any that we find.
start_python <- function(python) {
  if (!is.null(python)) {
    check_python(python)
    return(with_variable("RETICULATE_PYTHON", python, reticulate::py_config()))
  }
  asked <- can_manage() && has_own_requirements()
  found <- if (!asked) Find(has_this_version, candidates())
  if (is.null(found) && can_manage() && require_dppflow()) {
    return(with_variable("RETICULATE_USE_MANAGED_VENV", "yes", reticulate::py_config()))
  }
  found <- if (is.null(found)) Find(has_dppflow, candidates()) else found
  with_variable("RETICULATE_PYTHON_FALLBACK", if (is.null(found)) plain_python() else found, {
    if (is.null(found)) check_python(reticulate::py_discover_config()$python)
    reticulate::py_config()
  })
}

candidates <- function() {
  recorded <- system.file("python-path", package = "dppflow")
  command <- Sys.which("dppflow")
  places <- c(
    Sys.getenv("RETICULATE_PYTHON"),
    if (nzchar(recorded)) readLines(recorded, encoding = "UTF-8"),
    in_environment(own_environment()),
    if (nzchar(Sys.getenv("VIRTUAL_ENV"))) in_environment(Sys.getenv("VIRTUAL_ENV")),
    if (nzchar(command)) file.path(dirname(normalizePath(command)), "python"),
    Sys.which(c("python3", "python"))
  )
  unique(places[file.exists(places)])
}

own_environment <- function() {
  file.path(tools::R_user_dir("dppflow"), "python")
}

in_environment <- function(folder) {
  file.path(folder, if (.Platform$OS.type == "windows") "Scripts/python.exe" else "bin/python")
}

plain_python <- function() {
  found <- Find(nzchar, Sys.which(c("python3", "python")))
  if (is.null(found)) {
    refuse("There is no Python on the PATH. Install Python 3.11 or later. ", way_to_python)
  }
  found
}

# Links are not followed: an environment's python is a link to one that lacks its packages.
executable <- function(python) {
  check_path(python, "python")
  path <- if (dir.exists(python)) in_environment(python) else python
  path <- if (file.exists(path)) path else Sys.which(python)
  if (!nzchar(path)) {
    refuse("There is no Python at ", python, ". Give an executable, or a virtual environment.")
  }
  file.path(normalizePath(dirname(path), "/"), basename(path))
}

same_python <- function(a, b) {
  normalizePath(dirname(a)) == normalizePath(dirname(b))
}

has_dppflow <- function(python, condition = "dppflow.__version__") {
  code <- paste(
    "import sys; sys.path = [p for p in sys.path if p]; import r_bridge, dppflow; assert", condition
  )
  system2(python, c("-c", shQuote(code)), stdout = FALSE, stderr = FALSE) == 0
}

has_this_version <- function(python) {
  has_dppflow(python, sprintf("dppflow.__version__ == '%s'", utils::packageVersion("dppflow")))
}

check_python <- function(python) {
  if (!has_dppflow(python)) {
    refuse(python, " does not have dppflow. ", way_to_python)
  }
}

with_variable <- function(name, value, code) {
  set <- function(value) {
    setting <- stats::setNames(list(value), name)
    if (is.na(value)) Sys.unsetenv(name) else do.call(Sys.setenv, setting)
  }
  before <- Sys.getenv(name, NA)
  on.exit(set(before))
  set(value)
  code
}
