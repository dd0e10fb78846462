# A map of images: its clusters with an atlas's names, and its loci and components as images.

dpp_clusters <- function(object, atlas = NULL, labels = NULL) {
  check_fit(object)
  if (!is.null(names(labels))) {
    labels <- list(numbers = as_cells(names(labels)), names = as_cells(as.character(labels)))
  } else if (!is.null(labels)) {
    labels <- locate(labels, "labels")
  }
  atlas <- if (!is.null(atlas)) locate_all(atlas, "atlas")
  request <- list(store = object$store, atlas = atlas, labels = labels)
  as_data_frame(ask("clusters", request, list()))
}

write_dpp_images <- function(object, folder, overwrite = FALSE) {
  check_fit(object)
  request <- list(store = object$store, folder = locate(folder, "folder"))
  invisible(c(ask("images", request, list(overwrite = check_flag(overwrite, "overwrite")))))
}
