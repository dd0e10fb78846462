"""A map's findings as R's data frames."""

from typing import Any

import numpy as np
import pandas as pd

from dppflow.core.arrays import Indices
from dppflow.core.loci.findings import UNTESTED
from dppflow.model.clusters import clusters_of, clusters_table, has_cluster_table
from dppflow.model.fitted import Fitted
from dppflow.model.mapping import findings_of, listed_loci
from dppflow.model.names import marker_labels, site_columns
from dppflow.model.summary import in_words, summarize
from dppflow.model.tables import rated, tidy_table
from r_bridge.names import r_order
from r_bridge.tables import Columns, as_columns, counted_from_1, places_from_1


def _markers(fitted: Fitted) -> Columns:
    """The predictors, with founders' columns under the name of their marker."""
    order, labels = r_order(fitted.predictor_grid, fitted.n_predictors), fitted.predictors
    if fitted.founders:
        width = len(fitted.founders)
        labels = marker_labels(fitted, np.arange(0, fitted.n_predictors, width)).repeat(width)
    return Columns(labels, order)


def _responses(fitted: Fitted) -> Columns:
    return Columns(fitted.responses, r_order(fitted.grid, fitted.n_responses))


def describe_table(fitted: Fitted, name: str, fdr: float | None = None) -> dict[str, Any]:
    """The table ``loci``, ``sets``, ``pairs`` or ``by_response``."""
    fitted = rated(fitted, name, fdr)
    found, table = findings_of(fitted), tidy_table(fitted, name)
    X, Y, listed = _markers(fitted), _responses(fitted), listed_loci(found)
    if name == "loci":
        return as_columns(table.assign(predictor=X[found.loci.lead[listed]]))
    if name == "sets":
        members = found.sets.predictor[np.isin(found.sets.locus, listed)]
        return as_columns(table.assign(predictor=X[members]))
    table = counted_from_1(table, fitted.grid, fitted.response_space)
    if name == "pairs":
        leads = found.loci.lead[found.pairs.locus]
        return as_columns(table.assign(predictor=X[leads], response=Y[found.pairs.response]))
    if (best := found.by_response) is not None:
        table["predictor"] = pd.Series(X[best.predictor]).where(best.predictor != UNTESTED)
    return as_columns(table.assign(response=Y[np.arange(len(table))]).iloc[Y.order])


def describe_map(fitted: Fitted) -> dict[str, Any]:
    """The ``tables`` and other ``facts`` that a map adds to a fit."""
    found, private = findings_of(fitted), fitted.private_effects
    X, Y = _markers(fitted), _responses(fitted)
    leads, near, groups = found.loci.lead, found.neighbours, found.by_genotype
    in_sets = set(zip(found.sets.locus, found.sets.predictor, strict=True))
    in_set = [pair in in_sets for pair in zip(near.locus, near.predictor, strict=True)]

    def placed(columns: Indices) -> dict[str, Any]:
        return {"predictor": X[columns], **site_columns(fitted.predictor_sites, columns)}

    tables = {
        "private": {
            "row": X.numbers[private.col],
            "column": Y.numbers[private.row],
            "value": private.data,
        },
        "evidence": placed(X.order) | {"evidence": found.evidence[X.order]},
        "response_sites": site_columns(fitted.response_sites, Y.order),
        "neighbours": {
            "locus": near.locus + 1,
            **placed(near.predictor),
            "column": X.numbers[near.predictor],
            "r2": near.r2,
            "evidence": near.evidence,
            "in_set": np.array(in_set, dtype=bool),
        },
        "by_genotype": {
            "locus": groups.locus + 1,
            "response": Y[groups.response],
            "dose": groups.dose,
            "count": groups.count,
            **dict(zip(("q10", "q25", "q50", "q75", "q90"), groups.quantiles.T, strict=True)),
        },
        "calibration": vars(found.calibration),
    }
    if (profile := found.founder_profile) is not None:
        tables["founder_effects"] = {
            "locus": profile.locus + 1,
            **placed(profile.predictor),
            "column": X.numbers[profile.predictor],
            "founder": np.array(fitted.founders, dtype=object)[profile.level],
            "effect": profile.effect,
        }
    words = in_words(summarize(fitted))
    words["Loci"] = words["Loci"].partition(":")[0]  # which would name columns from 0
    facts = {
        "fdr": found.fdr,
        "positions": {"lead": X.numbers[leads], "response": Y.numbers[found.pairs.response]},
        "in_words": {
            key: words[key] for key in words if key not in ("Method", "Data", "Covariates")
        },
    }
    described = {key: as_columns(table) for key, table in tables.items()}
    for name in ("loci", "sets", "pairs", "by_response"):
        described[name] = describe_table(fitted, name)
    if has_cluster_table(fitted):
        described["clusters"] = describe_clusters(fitted)
    return {"facts": facts, "tables": described}


def describe_clusters(fitted: Fitted, atlas: Any = None, labels: Any = None) -> dict[str, Any]:
    table = places_from_1(clusters_table(fitted, atlas, labels))
    X = _markers(fitted)
    return as_columns(table.assign(predictor=X[clusters_of(fitted).regions.predictor]))
