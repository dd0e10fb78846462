"""The clusters of a map of images as a table, and its loci and components as images."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from dppflow.core.arrays import Floats
from dppflow.core.clusters.record import UNLISTED, Clusters
from dppflow.errors import DataError
from dppflow.io.atomic import Location
from dppflow.io.files import failing_clearly
from dppflow.io.images.atlases import region_names
from dppflow.io.images.writing import write_folder
from dppflow.io.options import option
from dppflow.io.space import Space
from dppflow.model import ranking
from dppflow.model.fitted import Fitted
from dppflow.model.mapping import findings_of
from dppflow.model.names import (
    labels_at,
    optional_integers,
    place_columns,
    predictor_names,
    site_columns,
)


def space_of(fitted: Fitted) -> Space:
    if fitted.response_space is None:
        raise DataError(
            "The responses did not come from NIfTI images or surfaces, so they have no places. "
            "The table 'responses' gives the loadings."
        )
    return fitted.response_space


def clusters_of(fitted: Fitted) -> Clusters:
    space_of(fitted)
    if fitted.clusters is None:
        raise DataError(
            "This model has no clusters. Fit it with this release's DPPMap or `dppflow map`, on "
            "predictors other than founder probabilities."
        )
    return fitted.clusters


def has_cluster_table(fitted: Fitted) -> bool:
    space = fitted.response_space
    return not (fitted.clusters is None or space is None or (space.surfaces and space.mesh is None))


def clusters_table(fitted: Fitted, atlas: Any = None, labels: Any = None) -> pd.DataFrame:
    regions, space = clusters_of(fitted).regions, space_of(fitted)
    if not has_cluster_table(fitted):
        raise DataError(
            "Clusters on a surface follow its mesh, and the fit had none. Read the responses with "
            "mesh= (--y-mesh), and fit again."
        )
    columns = {
        "locus": optional_integers(regions.locus + 1, regions.locus != UNLISTED),
        "predictor": labels_at(fitted.predictors, regions.predictor),
        "size": regions.size,
        "extent": regions.extent,
        "p_fwe": regions.p_fwe,
        "peak_z": regions.z,
        "effect": regions.effect,
        **place_columns(space, regions.peak),
    }
    if atlas is not None:
        with failing_clearly("the atlas or its labels", "numbered regions"):
            columns["region"] = region_names(space.take(regions.peak), atlas, labels)
    elif labels is not None:
        raise DataError(f"Labels name the regions of an atlas. Give {option('atlas')} too.")
    return pd.DataFrame(columns | site_columns(fitted.predictor_sites, regions.predictor))


def map_loci(clusters: Clusters) -> np.ndarray:
    """The locus of each row of the maps."""
    locus = dict(zip(clusters.regions.predictor, clusters.regions.locus, strict=True))
    return np.array([locus[each] for each in clusters.maps.predictor], dtype=np.intp)


def locus_images(clusters: Clusters, row: int) -> dict[str, Any]:
    maps = clusters.maps
    z, cluster = maps.z[row], maps.cluster[row]
    thresholded = np.where(cluster > 0, z, 0)
    return {"effect": maps.effect[row], "z": z, "thresholded": thresholded, "clusters": cluster}


def component_images(fitted: Fitted, index: int) -> dict[str, Any]:
    """Its loadings; and of a map, its loci's z combined as Stouffer does, each weighted by how far
    it follows the loadings. That z is thresholded to the clusters of those loci."""
    images = {"effect": fitted.estimate.V[:, index]}
    if (clusters := fitted.clusters) is None:
        return images
    own = np.isin(map_loci(clusters), np.flatnonzero(findings_of(fitted).loci.component == index))
    weights: Floats = clusters.maps.z[own] @ ranking.standardized_loadings(
        fitted, ranking.ALL, index
    )
    if weights.any():
        z = weights @ clusters.maps.z[own] / np.linalg.norm(weights)
        images |= {"z": z, "thresholded": np.where(clusters.maps.cluster[own].any(axis=0), z, 0)}
    return images


def save_images(fitted: Fitted, folder: Location, *, overwrite: bool) -> list[str]:
    """Write a file for each image of each locus and component, and return their names."""
    space, clusters = space_of(fitted), fitted.clusters
    if not fitted.rank and clusters is None:
        raise DataError("The model has no loci and no components, so there is no image to write.")

    def images() -> Iterator[tuple[str, str, Any]]:
        if clusters is not None:
            yield "", "mean", clusters.mean
            names = predictor_names(fitted, clusters.maps.predictor)
            for row, locus in enumerate(map_loci(clusters)):
                stem = names[row] if locus == UNLISTED else f"locus{locus + 1}"
                yield from ((stem, *each) for each in locus_images(clusters, row).items())
        for index in range(fitted.rank):
            found = component_images(fitted, index)
            yield from ((f"component{index + 1}", *each) for each in found.items())

    return write_folder(space, images(), folder, overwrite=overwrite)
