"""What the page of a map of images says of its clusters."""

from importlib.util import find_spec
from typing import Any

import numpy as np

from dppflow.core.clusters.record import LEVEL
from dppflow.model.clusters import clusters_of, clusters_table, has_cluster_table
from dppflow.model.fitted import Model
from dppflow.model.names import labels_at, predictor_names
from dppflow.report.brain import plot_brain
from dppflow.report.page import embedded

_LISTED, _DRAWN = 30, 3  # clusters in the table, and predictors with a picture


def cluster_context(model: Model) -> dict[str, Any] | None:
    """The variables of ``clusters.html``."""
    fitted = model._fitted
    if not has_cluster_table(fitted):
        return None
    clusters = clusters_of(fitted)
    table = clusters_table(fitted).assign(name=predictor_names(fitted, clusters.regions.predictor))
    table = table[table["p_fwe"] <= LEVEL].fillna({"locus": 0})
    drawn = clusters.maps.predictor[clusters.maps.cluster.any(axis=1)][:_DRAWN]
    can_draw = find_spec("nilearn") is not None
    return {
        "rows": table.loc[np.sort(table.nlargest(_LISTED, "size").index)].to_dict("records"),
        "n_effective": clusters.n_effective,
        "can_draw": can_draw,
        "pictures": [
            embedded(plot_brain(model, predictor=each), "A predictor's clusters on the brain")
            for each in labels_at(fitted.predictors, drawn)
            if can_draw
        ],
    }
