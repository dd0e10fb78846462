"""The main facts of a fitted model: as plain values for JSON, and in words for people."""

import math
from collections import Counter
from typing import Any

import numpy as np

from dppflow.core.clusters.record import LEVEL
from dppflow.core.loci.findings import PRIVATE, Findings
from dppflow.core.wording import counted
from dppflow.model.clusters import clusters_of, has_cluster_table
from dppflow.model.cross_validation import chosen_candidate, is_ridge, shorter_model
from dppflow.model.fitted import Fitted
from dppflow.model.mapping import NEAR, distances, listed_loci, terms_of
from dppflow.model.names import marker_names, predictor_names, response_names
from dppflow.model.ranking import largest, predictor_sizes, response_sizes

_TOP = 10


def summarize(fitted: Fitted) -> dict[str, Any]:
    """What ``dppflow show --json`` prints. Its size does not grow with the data."""
    chosen = chosen_candidate(fitted)
    summary = {
        "estimator": fitted.method.name,
        "options": dict(fitted.method.options),
        "n_samples": fitted.estimate.n_samples,
        "n_predictors": fitted.n_predictors,
        "n_responses": fitted.n_responses,
        "response_shape": list(fitted.response_shape),
        "covariates": fitted.covariate_names,
        "rank": fitted.rank,
        "lam": float(fitted.estimate.lam),
        "sigma": float(fitted.estimate.sigma),
        "n_selected_predictors": int(fitted.selected_predictors.sum()),
        "n_selected_responses": int(fitted.selected_responses.sum()),
        "top_predictors": predictor_names(fitted, largest(predictor_sizes(fitted), _TOP)),
        "top_responses": response_names(fitted, largest(response_sizes(fitted), _TOP)),
        "cv_r2": None if chosen is None else chosen["r2"],
        "cv": chosen,
        "shorter": shorter_model(fitted),
        "stability": _stability(fitted),
        "permutation_test": None if fitted.permutation is None else dict(vars(fitted.permutation)),
        "warnings": list(fitted.warnings),
    }
    return summary if fitted.findings is None else summary | _map(fitted, fitted.findings)


def _map(fitted: Fitted, findings: Findings) -> dict[str, Any]:
    loci, pairs, apart = findings.loci, findings.pairs, distances(fitted)
    listed = listed_loci(findings)
    responses, first = np.unique(pairs.response, return_index=True)
    heritability = findings.heritability[np.isfinite(findings.heritability)]
    return {
        "top_predictors": marker_names(fitted, loci.lead[listed[:_TOP]]),
        "top_responses": response_names(fitted, responses[np.argsort(first)[:_TOP]]),
        "fdr": findings.fdr,
        "n_loci": len(listed),
        "n_shared_loci": int(np.sum(loci.component[listed] != PRIVATE)),
        "n_loci_by_term": dict(Counter(terms_of(findings)[listed])),
        "founders": list(fitted.founders),
        "n_pairs": len(pairs.locus),
        "n_shared_pairs": int(pairs.shared.sum()),
        "n_pairs_within_1mb": apart and int(np.sum(apart[1] & (np.abs(apart[0]) <= NEAR))),
        "n_mapped_responses": len(responses),
        "n_hidden_factors": len(findings.factor_shares),
        "hidden_factor_share": float(findings.factor_shares.sum()),
        "kinship": findings.kinship,
        "median_heritability": float(np.median(heritability)) if len(heritability) else None,
        "inflation": findings.inflation,
    } | _clusters(fitted)


def _clusters(fitted: Fitted) -> dict[str, Any]:
    if not has_cluster_table(fitted):
        return {}
    regions = clusters_of(fitted).regions
    found = regions.predictor[regions.p_fwe <= LEVEL]
    return {"n_clusters": len(found), "n_cluster_predictors": len(np.unique(found))}


def _stability(fitted: Fitted) -> dict[str, Any] | None:
    found = fitted.stability
    if found is None:
        return None
    return {
        "n_subsamples": found.n_subsamples,
        "threshold": found.threshold,
        "n_stable_predictors": int(found.stable_predictors.sum()),
        "n_stable_responses": int(found.stable_responses.sum()),
        "predictor_bound": found.predictor_bound,
        "response_bound": found.response_bound,
    }


def decimals(r2: float) -> int:
    """The places that show an R². A real one is tiny if few of many responses are affected."""
    return min(1 - math.floor(math.log10(r2)), 9) if 0 < r2 < 0.01 else 3


def selected_r2(summary: dict[str, Any]) -> float | None:
    """Roughly the R² among the selected responses, where they are few enough for it to differ.

    The default search counts responses equally, and explains nothing of those that it leaves out.
    """
    share = summary["n_selected_responses"] / summary["n_responses"]
    if summary["options"].get("search") != "auto" or not (summary["cv"] and 0 < share < 0.8):
        return None
    return r2 if 0.005 < (r2 := summary["cv_r2"] / share) < 1 else None


def in_words(summary: dict[str, Any]) -> dict[str, str]:
    """The lines that the command line and the report both show, under their headings."""
    shape = summary["response_shape"]
    grid = f" ({' × '.join(map(str, shape))})" if len(shape) > 1 else ""
    sizes = (
        counted(summary[f"n_{thing}s"], thing) for thing in ("sample", "predictor", "response")
    )
    facts = {
        "Method": _method(summary),
        "Data": ", ".join(sizes) + grid,
        "Covariates": _listed(summary["covariates"], len(summary["covariates"]), 8),
    }
    if founders := len(summary.get("founders", ())):
        markers = counted(summary["n_predictors"] // founders, "marker")
        columns = counted(summary["n_predictors"], "predictor")
        facts["Data"] = facts["Data"].replace(columns, f"{markers} × {founders} founders")
    facts |= _map_in_words(summary) if "n_loci" in summary else _fit_in_words(summary)
    if test := summary["permutation_test"]:
        facts["Permutation test"] = (
            f"p = {test['p_value']:.3g} against “X explains nothing” "
            f"({counted(test['n_permutations'], 'permutation')})"
        )
    return {heading: text for heading, text in facts.items() if text}


def _map_in_words(summary: dict[str, Any]) -> dict[str, str]:
    n_loci, n_shared, n_pairs = summary["n_loci"], summary["n_shared_loci"], summary["n_pairs"]
    n_mapped = summary["n_mapped_responses"]
    facts = {
        "Loci": "none",
        "Terms": "",
        "Pairs": f"{n_pairs:,} at a false discovery rate of {100 * summary['fdr']:g}%",
        "Responses": f"{n_mapped:,} of {summary['n_responses']:,} with a locus",
        "Hidden factors": "none",
        "Kinship": "not used",
    }
    if n_loci:
        facts["Loci"] = (
            f"{n_loci:,} ({n_shared:,} shared, in {counted(summary['rank'], 'component')}; "
            f"{n_loci - n_shared:,} trait-specific): "
            f"{_listed(summary['top_predictors'], n_loci, 3)}"
        )
    if (terms := summary["n_loci_by_term"]).keys() - {"additive"}:
        facts["Terms"] = ", ".join(f"{name} ({count:,})" for name, count in terms.items())
    if n_pairs and summary["n_pairs_within_1mb"] is not None:
        facts["Pairs"] += f"; {summary['n_pairs_within_1mb']:,} within 1 Mb (cis)"
    if "n_clusters" in summary:
        facts["Clusters"] = f"{summary['n_clusters']:,} at a family-wise error of {LEVEL:.0%}"
        if count := summary["n_cluster_predictors"]:
            facts["Clusters"] += f", of {counted(count, 'predictor')}"
    if count := summary["n_hidden_factors"]:
        facts["Hidden factors"] = (
            f"{count:,}, with {summary['hidden_factor_share']:.0%} of the variance"
        )
    if (heritability := summary["median_heritability"]) is not None:
        facts["Kinship"] = f"{summary['kinship']}; median heritability {heritability:.2f}"
    return facts


def _fit_in_words(summary: dict[str, Any]) -> dict[str, str]:
    facts = {
        "Rank": str(summary["rank"] or "0 (the empty model)"),
        "Penalty": _penalty(summary),
        "Noise SD": f"{summary['sigma']:.4g}" if math.isfinite(summary["sigma"]) else "",
        "Predictors": _selected(summary, "predictors"),
        "Responses": _selected(summary, "responses"),
        "Cross-validated R²": "not cross-validated",
    }
    if cv := summary["cv"]:
        facts["Penalty"] += f"; its first {counted(cv['rank'], 'component')}" * cv["truncated"]
        places = decimals(cv["r2"])
        error = f" ± {cv['r2_se']:.{places}f}" if cv["rank"] and cv["r2_se"] > 0 else ""
        effort = f"{counted(cv['n_folds'], 'fold')}, {counted(cv['n_candidates'], 'candidate')}"
        facts["Cross-validated R²"] = f"{cv['r2']:z.{places}f}{error} ({effort})"
        if share := selected_r2(summary):
            facts["Cross-validated R²"] += f"; about {share:.2f} among the selected responses"
    if shorter := summary["shorter"]:
        facts["A short model"] = _shorter(shorter, cv["r2"])
    if stable := summary["stability"]:
        facts["Stability"] = (
            f"{counted(stable['n_stable_predictors'], 'predictor')} and "
            f"{counted(stable['n_stable_responses'], 'response')} selected in at least "
            f"{stable['threshold']:.0%} of {counted(stable['n_subsamples'], 'subsample')}"
        )
    return facts


def _shorter(shorter: dict[str, Any], r2: float) -> str:
    size, places = shorter["max_predictors"], decimals(r2)
    how = f"max_predictors={size} (--max-predictors {size})"
    if shorter["r2"] is None:
        return f"Fit with {how} to get one, and to see what it costs"
    cost = f"R² {shorter['r2']:z.{places}f} in place of {r2:z.{places}f}"
    return f"With {size} predictors, {cost}. Fit with {how} to get it"


def _method(summary: dict[str, Any]) -> str:
    name, search = summary["estimator"].rpartition(".")[2], summary["options"].get("search")
    return f"{name} (search: {search})" if search else name


def _penalty(summary: dict[str, Any]) -> str:
    def in_use(lam: float, ridge: float) -> str:
        if is_ridge(lam, ridge):
            return f"ridge regression {ridge:.3g}"
        name = summary["options"].get("penalty", "")
        words = f"{name} λ = {lam:.4g}".strip() if math.isfinite(lam) else ""
        return f"{words}, ridge {ridge:.3g}" if ridge else words

    if not (summary["rank"] and (cv := summary["cv"])):
        return in_use(summary["lam"], 0)
    loci = "a map's shared loci"
    if cv["short"]:
        return f"forward selection, ridge {cv['ridge']:.2g}, screening: {cv['screening']}"
    if cv["screening"] == "loci":
        return loci
    if cv["parts"]:
        return " + ".join(
            f"{part['weight']:.2f} × ({in_use(part['lam'], part['ridge']) or loci}, "
            f"rank {part['rank']})"
            for part in cv["parts"]
        )
    refit = ", empirical-Bayes refit" if cv["refit"] else ""
    return f"{in_use(summary['lam'], cv['ridge'])}, screening: {cv['screening']}{refit}"


def _selected(summary: dict[str, Any], what: str) -> str:
    count = summary[f"n_selected_{what}"]
    names = _listed(summary[f"top_{what}"], count, 3)
    return f"{count:,} of {summary[f'n_{what}']:,} selected{': ' if names else ''}{names}"


def _listed(names: list[str], count: int, shown: int) -> str:
    short = [name if len(name) <= 40 else f"{name[:39]}…" for name in names[:shown]]
    separator = "; " if any("," in name for name in short) else ", "
    return separator.join(short + ["…"] * (count > shown))
