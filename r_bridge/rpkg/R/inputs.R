# Matrices, data frames and paths, described in plain lists for r_bridge/inputs.py.

dpp_file <- function(path, variable = NULL, samples_in = NULL, sep = NULL, decimal = NULL,
                     encoding = NULL, header = NULL, ids = NULL, sheet = NULL, skip = NULL,
                     mask = NULL, mesh = NULL) {
  options <- Filter(Negate(is.null), mget(names(formals())[-1]))
  check_options(options)
  if (is.numeric(sheet) && any(sheet < 1)) {
    refuse("`sheet` must be a name, or a position from 1.")
  }
  options$mask <- if (!is.null(mask)) locate_all(mask, "mask")
  options$mesh <- if (!is.null(mesh)) locate_all(mesh, "mesh")
  structure(list(path = locate_all(path, "path"), options = options), class = "dpp_file")
}

locate_all <- function(path, name) {
  several <- is.character(path) && length(path) > 1
  if (several) lapply(unname(path), locate, name) else locate(path, name)
}

check_path <- function(path, name) {
  if (!is.character(path) || length(path) != 1 || is.na(path) || !nzchar(path)) {
    refuse("`", name, "` must be one path.")
  }
}

# A fit must find its files again after setwd().
locate <- function(path, name) {
  check_path(path, name)
  path <- path.expand(as.character(path))
  if (grepl("^([/\\\\]|[A-Za-z]:)|://", path)) path else file.path(getwd(), path)
}

as_source <- function(x) {
  if (is.character(x) && length(x) == 1 && is.null(dim(x))) dpp_file(x) else x
}

# Text in place of predictors or responses is paths: a file a chromosome, or an image a subject.
as_sources <- function(x) {
  several <- is.character(x) && is.null(dim(x)) && length(x) > 1 && file.exists(x[1])
  if (several) dpp_file(x) else as_source(x)
}

# The codes that mark missing values: one vector for all inputs, or a list with one for each.
missing_codes <- function(missing) {
  inputs <- c("x", "y", "covariates")
  if (!is.list(missing)) {
    missing <- stats::setNames(rep(list(missing), 3), inputs)
  }
  named <- length(missing) == sum(names(missing) %in% inputs)
  if (!named || !all(vapply(missing, function(codes) is.null(codes) || is.atomic(codes), NA))) {
    refuse("`missing` must be codes, as c(-9, -1), or a list of them, as list(x = -1, y = -9).")
  }
  lapply(Filter(length, missing), function(codes) as_cells(paste(codes)))
}

# What a map and a scan take beside the data. They allow for sex on X themselves.
with_association <- function(data, kinship, interaction) {
  if (inherits(kinship, "dpp_file")) {
    kinship <- kinship$path
  }
  if (is_text(kinship) && !kinship %in% c("auto", "none", "predictors")) {
    kinship <- locate(kinship, "kinship")
  }
  if (!is_text(kinship) && length(dim(kinship)) != 2) {
    refuse('`kinship` must be "auto", "none", "predictors", a path or one square matrix.')
  }
  is_file <- is_text(interaction) && utils::file_test("-f", interaction)
  c(data, list(
    kinship = if (is.data.frame(kinship)) as.matrix(kinship) else kinship,
    interaction = if (is_file) dpp_file(interaction) else interaction
  ))
}

is_text <- function(x) {
  is.character(x) && length(x) == 1 && !is.na(x)
}

describe_data <- function(data) {
  unless_text <- function(name, describe) {
    given <- data[[name]]
    if (is.null(given) || is_text(given)) given else describe(given, name)
  }
  x <- describe_table(data$x, "x")
  if (inherits(data$x, "cross") && is.null(data$covariates) && is.null(data$kinship)) {
    x$note <- c(x$note, x_note(data$x))
  }
  list(
    x = x,
    y = describe_table(if (inherits(data$y, "cross")) phenotypes(data$y) else data$y, "y"),
    covariates = describe_side(data$covariates, "covariates", numbered = TRUE),
    groups = describe_side(data$groups, "groups"),
    kinship = unless_text("kinship", describe_table),
    interaction = unless_text("interaction", describe_side),
    join = data$join,
    missing = data$missing
  )
}

# Predictors or responses.
describe_table <- function(x, name) {
  x <- as_base(as_sources(x))
  if (inherits(x, "dpp_file")) {
    return(c(kind = "file", unclass(x)))
  }
  if (inherits(x, "cross")) {
    return(describe_cross(x, name))
  }
  if (inherits(x, "calc_genoprob")) {
    return(describe_probabilities(x, name))
  }
  if (is_s4(x, "SummarizedExperiment")) {
    return(describe_experiment(x, name))
  }
  describe_values(x, name)
}

describe_values <- function(x, name) {
  if (is.matrix(x) && is.character(x)) {
    x <- as.data.frame(x) # which may hold genotypes as letters
  }
  if (is.data.frame(x)) {
    return(describe_frame(x, name))
  }
  if (is_s4(x, "sparseMatrix")) {
    x <- methods::as(methods::as(methods::as(x, "dMatrix"), "generalMatrix"), "CsparseMatrix")
    cells <- lapply(list(values = x@x, rows = x@i, starts = x@p, shape = dim(x)), as.array)
    return(c(kind = "sparse", cells, describe_labels(x)))
  }
  describe_array(if (isS4(x)) as.matrix(x) else x, name)
}

is_s4 <- function(x, class) {
  isS4(x) && methods::is(x, class)
}

describe_array <- function(x, name) {
  if (!is.numeric(x) && !is.logical(x)) {
    refuse(
      "`", name, "` holds ", if (is.object(x)) class(x)[1] else typeof(x), " values. Give a ",
      "numeric matrix, a data frame, a sparse matrix or a path."
    )
  }
  if (is.null(dim(x))) {
    x <- array(as.double(x), length(x), list(names(x)))
  } else if (is.object(x)) {
    x <- array(as.double(x), dim(x), dimnames(x))
  }
  c(list(kind = "array", values = x), describe_labels(x))
}

describe_labels <- function(x) {
  labels <- if (is.null(dimnames(x))) vector("list", length(dim(x))) else dimnames(x)
  list(labels = lapply(unname(labels), as_cells), dims = as_cells(names(labels)))
}

# With dimensions, a vector of length one is still a vector in Python.
as_cells <- function(x) {
  if (!is.null(x)) array(x, length(x))
}

# Covariates or groups. Columns without names are `numbered` from 1, or else go by position.
describe_side <- function(x, name, numbered = FALSE) {
  if (is.null(x)) {
    return(NULL)
  }
  if (inherits(x, "dpp_file")) {
    return(c(kind = "file", unclass(x)))
  }
  if (inherits(x, "formula")) {
    refuse("`", name, "` is a formula. Pass a data frame, such as model.frame(~ age + sex, data).")
  }
  x <- dates_as_text(as_base(x))
  described <- if (is.data.frame(x)) describe_frame(x, name) else describe_columns(x, name)
  if (is.null(described$samples)) {
    check_complete(described, name)
  }
  if (numbered && is.null(described$names)) {
    described$names <- as_cells(paste0("covariate", seq_along(described$columns)))
  }
  described
}

# As in a file, a few dates are then batches, and many a trend.
dates_as_text <- function(x) {
  if (is.data.frame(x)) {
    x[] <- lapply(x, dates_as_text)
  }
  if (inherits(x, c("Date", "POSIXt"))) format(x) else x
}

describe_columns <- function(x, name) {
  x <- if (isS4(x)) as.matrix(x) else x
  columns <- if (is.matrix(x)) lapply(seq_len(ncol(x)), function(j) x[, j]) else list(x)
  list(
    kind = "frame",
    columns = lapply(columns, describe_column, paste0("`", name, "`")),
    names = as_cells(colnames(x)),
    samples = as_cells(if (is.matrix(x)) rownames(x) else names(x))
  )
}

# Python would count unlabelled rows from 0.
check_complete <- function(described, name) {
  for (column in described$columns) {
    bad <- which(!is.finite(if (is.list(column)) column$codes else column))
    if (length(bad)) {
      refuse("`", name, "` is missing or infinite in row ", bad[1], ". Fill it, or drop that row.")
    }
  }
}

describe_frame <- function(x, name) {
  list(
    kind = "frame",
    columns = unname(Map(describe_column, x, sprintf("Column '%s' of `%s`", names(x), name))),
    names = as_cells(names(x)),
    samples = if (.row_names_info(x) > 0) as_cells(attr(x, "row.names"))
  )
}

describe_column <- function(column, what) {
  if (NCOL(column) != 1) {
    refuse(what, " has ", NCOL(column), " columns of its own. Split it, or pass it alone.")
  }
  if (is.factor(column) || is.character(column)) {
    coded <- factor(column, exclude = NA)
    return(list(
      codes = as_cells(as.integer(coded)), levels = as_cells(levels(coded)),
      factor = is.factor(column)
    ))
  }
  if (!is.numeric(column) && !is.logical(column)) {
    refuse(what, " holds ", class(column)[1], " values. Convert it to numbers or to a factor.")
  }
  as_cells(if (is.object(column)) as.double(column) else column)
}
