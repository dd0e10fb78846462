# Values as bytes, the only thing that crosses between R and Python.
# r_bridge/wire.py is the twin of this file, and describes the format.

wire_kinds <- c("NULL", "logical", "integer", "double", "character", "list")

encode <- function(value) {
  unlist(wire_pieces(value), use.names = FALSE)
}

decode <- function(message) {
  connection <- rawConnection(message)
  on.exit(close(connection))
  read_value(connection)
}

wire_pieces <- function(value) {
  kind <- match(typeof(value), wire_kinds) - 1
  stopifnot(!is.na(kind))
  if (is.null(value)) {
    return(as_bytes(c(kind, 0)))
  }
  if (is.list(value)) {
    header <- as_bytes(c(kind, 1, length(value)))
    return(list(header, wire_pieces(names(value)), lapply(value, wire_pieces)))
  }
  shape <- if (is.null(dim(value)) && length(value) != 1) length(value) else dim(value)
  header <- c(kind, length(shape), shape)
  attributes(value) <- NULL
  body <- as_bytes(if (is.character(value)) as_utf8(value) else value)
  if (is.character(value)) {
    header <- c(header, length(body))
  }
  list(as_bytes(header), body, raw(-length(body) %% 8))
}

as_bytes <- function(cells) {
  writeBin(cells, raw(), endian = "little", useBytes = TRUE)
}

# In the C locale, enc2utf8() would spell out the bytes of text that is UTF-8 already.
as_utf8 <- function(text) {
  foreign <- Encoding(text) == "latin1" | !validUTF8(text)
  text[foreign] <- enc2utf8(text[foreign])
  text
}

read_value <- function(connection) {
  counts <- function(n) readBin(connection, "double", n, endian = "little")
  kind <- wire_kinds[counts(1) + 1]
  shape <- counts(counts(1))
  size <- prod(shape)
  if (kind == "NULL") {
    return(NULL)
  }
  if (kind == "list") {
    labels <- read_value(connection)
    return(stats::setNames(lapply(seq_len(size), function(i) read_value(connection)), labels))
  }
  if (kind == "character") {
    n_bytes <- counts(1)
    cells <- readBin(readBin(connection, "raw", n_bytes), "character", size)
    Encoding(cells) <- "UTF-8"
  } else {
    n_bytes <- size * if (kind == "double") 8 else 4
    cells <- readBin(connection, kind, size, endian = "little")
  }
  readBin(connection, "raw", -n_bytes %% 8)
  if (length(shape) > 1) {
    dim(cells) <- shape
  }
  cells
}
