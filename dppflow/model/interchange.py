"""A model as other programs read it: Bayes factors for coloc, and weights for PLINK 2."""

import warnings
from collections.abc import Iterable, Iterator

import fsspec
import numpy as np
import pandas as pd

from dppflow.core.arrays import Floats, Indices
from dppflow.core.loci.findings import BayesFactors
from dppflow.errors import DataError, DPPWarning
from dppflow.io.atomic import Location, atomic_output
from dppflow.io.labels import listing
from dppflow.io.sites import UNKNOWN, Sites
from dppflow.io.writing import csv_lines
from dppflow.model.fitted import Fitted
from dppflow.model.mapping import NEAR, findings_of
from dppflow.model.names import marker_labels, predictor_names, response_names, site_columns


def write_coloc(fitted: Fitted, path: Location, *, overwrite: bool) -> None:
    """A row for each locus and each variant of its region, with the natural log Bayes factor."""
    findings = findings_of(fitted)
    if findings.bayes_factors is None:
        raise DataError(
            "This map is from before dppflow 0.3.0, and kept no Bayes factors. Map the data again."
        )
    if not len(findings.loci.lead):
        raise DataError("The map found no locus, so there is nothing to colocalise.")
    regions = list(_regions(fitted, findings.bayes_factors))
    used = np.unique(np.concatenate([variants for variants, _ in regions]))
    named = {"variant": marker_labels(fitted, used), **site_columns(fitted.predictor_sites, used)}
    header, *cells = (line[:-1] for line in csv_lines(pd.DataFrame(named), "\t"))
    lines = (
        f"{number}\t{cells[at]}\t{value:.9g}"
        for number, (variants, values) in enumerate(regions, 1)
        for at, value in zip(used.searchsorted(variants).tolist(), values.tolist(), strict=True)
    )
    _write(f"locus\t{header}\tlbf", lines, path, overwrite)


def _regions(fitted: Fitted, kept: BayesFactors) -> Iterator[tuple[Indices, Floats]]:
    """The variants that the map kept, and at 0 the other tested ones within 1 Mb of the lead.

    coloc uses only the variants that both sides have. Without the weak ones, another trait's
    distinct cause would be absent, and coloc would give no answer where it should say "distinct".
    """
    findings, sites = findings_of(fitted), fitted.predictor_sites
    tested = np.flatnonzero(findings.evidence > 0)
    tested = tested[tested % (len(fitted.founders) or 1) == 0]
    places = np.full(fitted.n_predictors, np.nan)
    if sites is not None:
        starts = pd.factorize(sites.chromosome)[0] * (sites.position.max() + 2.0 * NEAR)
        placed = (sites.position != UNKNOWN) & (sites.chromosome != "")
        places[placed] = (starts + sites.position)[placed]
    tested = tested[np.isfinite(places[tested])]
    tested = tested[np.argsort(places[tested], kind="stable")]
    along, rows_of = places[tested], pd.Series(kept.locus).groupby(kept.locus).indices
    for locus, place in enumerate(places[findings.loci.lead]):
        rows = rows_of.get(locus, np.arange(0))
        near = tested[along.searchsorted(place - NEAR) : along.searchsorted(place + NEAR, "right")]
        variants = np.union1d(near, kept.predictor[rows])
        values = np.zeros(len(variants))
        values[variants.searchsorted(kept.predictor[rows])] = kept.log_bf[rows]
        yield variants, values


def write_plink_score(fitted: Fitted, path: Location, *, overwrite: bool) -> int:
    """A row for each selected variant, and a column for each selected response, whose number is
    returned. PLINK's sums are the predictions less the intercepts and the covariates' parts."""
    sites = _scorable(fitted)
    rows, columns = map(np.flatnonzero, (fitted.selected_predictors, fitted.selected_responses))
    sites, ids = sites.take(rows), pd.Index(predictor_names(fitted, rows))
    alleles = np.asarray(sites.effect_allele)
    if (unfit := ids.duplicated(False) | ids.str.contains(r"\s") | (alleles == "")).any():
        raise DataError(
            "PLINK needs each variant's allele, and an id of its own without spaces. These lack "
            f"them: {listing(ids[unfit].unique())}. Mend the genotype file, and fit again."
        )
    if np.isin(sites.chromosome, ("24", "26")).any():
        warnings.warn(
            "If chromosomes 24 and 26 are Y and MT, double their weights: PLINK counts those from "
            "0 to 1. If they are autosomes, give PLINK --chr-set.",
            DPPWarning,
            stacklevel=2,
        )
    # PLINK counts a haploid call as one copy on Y and MT, and as two anywhere else.
    units = sites.ploidy / np.where(np.isin(sites.chromosome, ("Y", "MT")), 1, 2)
    V, S = fitted.estimate.V[columns], fitted.private_effects.tocsr()[columns].T.tocsr()

    def line(row: int, name: str, allele: str, unit: float) -> str:
        weights = unit * (V @ fitted.estimate.B[row] + S[[row]].toarray()[0])
        return "\t".join([name, allele, *map("{:.10g}".format, weights.tolist())])

    names = ("_".join(name.split()) or "_" for name in response_names(fitted, columns))
    _write(
        "\t".join(["ID", "A1", *names]),
        map(line, rows.tolist(), ids, alleles, units),
        path,
        overwrite,
    )
    return len(columns)


def _scorable(fitted: Fitted) -> Sites:
    sites = fitted.predictor_sites
    if fitted.founders or len(fitted.term_effects.value):
        what = "founders' effects" if fitted.founders else "effects of dominance or an interaction"
        raise DataError(
            f"The model has {what}, and PLINK's scores can only add up doses of alleles. Use "
            "`dppflow predict`, or export a model of additive doses."
        )
    if sites is None or sites.effect_allele is None or sites.presumed or sites.ploidy > 2:
        raise DataError(
            "The model does not record which alleles of a diploid or a haploid it counts, as PLINK "
            "needs. Fit it from a genotype file: PLINK, PGEN, BGEN or VCF."
        )
    if not fitted.selected_predictors.any():
        raise DataError("The model is empty, so it has no weights.")
    return sites


def _write(header: str, lines: Iterable[str], path: Location, overwrite: bool) -> None:
    with (
        atomic_output(path, overwrite=overwrite) as place,
        fsspec.filesystem("file").open(place, "wb", compression="infer") as file,
    ):
        file.write(f"{header}\n".encode())
        file.writelines(f"{line}\n".encode() for line in lines)
