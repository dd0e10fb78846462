"""A locus's clusters, or a component, on anatomy or on the surface. nilearn draws them."""

import warnings
from dataclasses import replace
from typing import Any

import numpy as np
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Normalize
from matplotlib.figure import Figure

from dppflow.core.clusters.record import LEVEL
from dppflow.core.wording import counted
from dppflow.errors import DataError
from dppflow.io.images.loading import sources_of
from dppflow.io.images.meshes import with_mesh
from dppflow.io.images.overlays import values_at
from dppflow.io.labels import listing
from dppflow.io.options import require
from dppflow.io.space import LEFT, RIGHT, Space
from dppflow.model import ranking
from dppflow.model.clusters import clusters_of, locus_images, map_loci, space_of
from dppflow.model.fitted import Fitted, Model
from dppflow.model.names import labels_at, predictor_names
from dppflow.report.images import LOADING
from dppflow.report.page import literal
from dppflow.report.style import DIVERGING, INK, SLATE, canvas, check_component

_MOST_ROWS = 3  # of slices, each through a cluster's peak
_ROW = 2.6  # inches


def plot_brain(
    model: Model,
    locus: int | None = None,
    *,
    predictor: Any = None,
    component: int | None = None,
    background: Any = None,
    mesh: Any = None,
    figure: Figure | None = None,
) -> Figure:
    """The z of a ``locus`` or ``predictor`` in its significant clusters, or a ``component``'s
    loadings. By default it is the first locus, or in a fit the first component.

    Volumes are cut through the peaks, on the mean image, or on ``background``: an anatomical image
    in the same world, or ``"mni"``. Surfaces are shaded by ``background``, such as sulcal depth,
    and drawn on their own mesh or on another ``mesh``, such as the inflated one.
    """
    fitted = model._fitted
    space = space_of(fitted)
    plotting = require("nilearn.plotting", "imaging", "plot_brain")
    if sum(each is not None for each in (locus, predictor, component)) > 1:
        raise DataError("Give one of locus, predictor and component.")
    if component is not None or (fitted.clusters is None and locus is None and predictor is None):
        number = 1 if component is None else component
        values = ranking.standardized_loadings(
            check_component(fitted, number), ranking.ALL, number - 1
        )
        title, label, peaks = f"Component {number}", LOADING, {int(np.argmax(np.abs(values))): ""}
    else:
        values, title, peaks = _of_locus(fitted, locus, predictor)
        label = "z"
    if mesh is not None:
        space = with_mesh(space, mesh, "the model")
    if space.surfaces and space.mesh is None:
        raise DataError("The fit had no mesh to draw the surface on. Give one with mesh=.")
    cuts = [each for each in peaks.items() if not space.on_surface[each[0]]][:_MOST_ROWS]
    figure = canvas(figure, _ROW * (len(cuts) + bool(space.surfaces)) + 0.6)
    figure.set_layout_engine("none")  # nilearn places its own axes
    rows = figure.add_gridspec(
        len(cuts) + bool(space.surfaces),
        1,
        left=0.01,
        right=0.9,
        bottom=0.02,
        top=1 - 0.55 / figure.get_figheight(),
        hspace=0.12,
    )
    limit = float(np.abs(values).max()) or 1.0
    style = {"cmap": DIVERGING, "vmax": limit, "threshold": 1e-6 * limit, "colorbar": False}
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "(?i).*empty mask")
        if space.surfaces:
            _draw_surfaces(plotting, figure, rows[0], space, values, background, style)
        for row, (peak, caption) in enumerate(cuts, bool(space.surfaces)):
            axes = figure.add_subplot(rows[row])
            under = _background(fitted, None if space.surfaces else background)
            _draw_cuts(plotting, axes, space, values, peak, under, style)
            box = axes.get_position()
            figure.text(box.x0, box.y1, caption, fontsize=9, color=INK, va="bottom")
    figure.suptitle(
        title,
        x=0.01,
        y=1 - 0.08 / figure.get_figheight(),
        ha="left",
        fontsize=10.5,
        fontweight="bold",
        color=INK,
    )
    key = figure.add_axes((0.915, 0.25, 0.014, 0.5))
    figure.colorbar(ScalarMappable(Normalize(-limit, limit), DIVERGING), key, label=label)
    return figure


def _of_locus(fitted: Fitted, locus: int | None, predictor: Any) -> tuple[Any, str, dict[int, str]]:
    """The thresholded map, its title, and its clusters' peaks with their captions."""
    clusters = clusters_of(fitted)
    columns, regions, loci = clusters.maps.predictor, clusters.regions, map_loci(clusters) + 1
    names = labels_at(fitted.predictors, columns)
    rows = np.arange(len(columns))
    if locus is not None or predictor is not None:
        rows = rows[
            (loci == locus) & (loci > 0) if predictor is None else np.asarray(names == predictor)
        ]
    if not len(rows):
        raise DataError(
            f"The map has images for the loci {listing(np.unique(loci[loci > 0]))}, and for the "
            f"predictors {listing(names)}. Choose one of those."
            if len(columns)
            else "The map found no locus and no cluster, so there is nothing to draw."
        )
    row = rows[0]
    name = literal(predictor_names(fitted, columns[[row]])[0])
    title = f"Locus {loci[row]}: {name}" if loci[row] else name
    own = np.flatnonzero(regions.predictor == columns[row])
    if regions.p_fwe[own[0]] > LEVEL:
        return (
            locus_images(clusters, row)["z"],
            f"{title}, unthresholded: no cluster is significant",
            {int(regions.peak[own[0]]): ""},
        )
    peaks = {
        int(
            regions.peak[at]
        ): f"{counted(int(regions.size[at]), 'voxel')}, peak z = {regions.z[at]:.1f}"
        for at in own
    }
    title += f", {counted(len(own), 'cluster')} at a family-wise error of {LEVEL:.0%}"
    return locus_images(clusters, row)["thresholded"], title, peaks


def _background(fitted: Fitted, given: Any) -> Any:
    """None if there is only a mean that is often below 0, as a contrast's: it has no anatomy."""
    if given == "mni":
        return require("nilearn.datasets", "imaging", "plot_brain").load_mni152_template()
    if given is not None:
        return sources_of(given, "The background")[0]
    if fitted.clusters is not None and np.mean(fitted.clusters.mean < 0) < 0.1:
        return _image(space_of(fitted), fitted.clusters.mean)
    return None


def _image(space: Space, values: Any) -> Any:
    """With a margin, so that a mask that fills its grid has an outline too."""
    affine = space.affine.copy()
    affine[:3, 3] -= affine[:3, :3].sum(axis=1)
    nibabel = require("nibabel", "nifti", "plot_brain")
    return nibabel.Nifti1Image(np.pad(space.volumes(values), 1), affine)


def _draw_cuts(
    plotting: Any,
    axes: Any,
    space: Space,
    values: Any,
    peak: int,
    under: Any,
    style: dict[str, Any],
) -> None:
    mask = _image(space, np.ones(len(values)))
    display = plotting.plot_stat_map(
        _image(space, values),
        mask if under is None else under,
        cut_coords=tuple(space.coordinates[peak]),
        figure=axes.figure,
        axes=axes,
        annotate=False,
        draw_cross=False,
        black_bg=False,
        symmetric_cbar=True,
        resampling_interpolation="nearest",
        **style,
    )
    if under is None:
        display.add_contours(mask, levels=[0.5], colors=SLATE, linewidths=0.8)
    display.annotate(left_right=bool(space.code), size=9)
    if not space.code:
        box = axes.get_position()
        axes.figure.text(box.x1, box.y1, "left and right are unknown", fontsize=9, ha="right")


def _draw_surfaces(
    plotting: Any,
    figure: Any,
    cell: Any,
    space: Space,
    values: Any,
    shade: Any,
    style: dict[str, Any],
) -> None:
    assert space.mesh is not None
    whole = replace(space, voxels=np.arange(space.starts[len(space.surfaces)]))
    shades: list[Any] = [None] * len(space.surfaces)
    if shade is not None:
        shades = whole.sheets(
            values_at(whole, sources_of(shade, "The background"), "The background")
        )
    cells = cell.subgridspec(1, 2 * len(space.surfaces), wspace=0)
    for at, (part, sheet) in enumerate(zip(space.surfaces, space.sheets(values), strict=True)):
        start, faces = space.starts[at], space.mesh.faces
        own = faces[(faces[:, 0] >= start) & (faces[:, 0] < start + part.vertices)] - start
        side = "right" if part.name == RIGHT else "left"
        for place, view in enumerate(("lateral", "medial")):
            axes = figure.add_subplot(cells[2 * at + place], projection="3d")
            plotting.plot_surf_stat_map(
                (space.mesh.points[start : start + part.vertices].copy(), own),
                sheet,
                shades[at],
                hemi=side,
                view=view,
                axes=axes,
                figure=figure,
                symmetric_cbar=True,
                **style,
            )
            words = f"{side}, {view}" if part.name in (LEFT, RIGHT) else f"from {'−+'[place]}x"
            axes.text2D(0.5, 0, words, transform=axes.transAxes, ha="center", fontsize=9)
