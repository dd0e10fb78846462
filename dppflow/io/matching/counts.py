"""Recode genotypes to count the other allele, and tell by their frequencies how they are coded."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from dppflow.core.arrays import Floats, Indices, Mask, as_floats
from dppflow.io.labels import listing
from dppflow.io.missing import scaled
from dppflow.io.sites import other_strand
from dppflow.io.table import Table


def are_diploid(means: Floats, X: Table) -> bool:
    """Whether a fit's means and new values can be counts out of two, as recoding needs.

    With an allele on a quarter of the chromosomes, 200 diploid calls have a 2 but for 3 in 10⁶.
    """
    if (means > 2).any() or (means < 0).any():
        return False
    values = np.empty(0) if X.lazy else as_floats(X.values[:2000, :2000], X.missing)
    values = values[values == values]
    if values.size < 200:
        return True
    return bool(
        values.min() >= 0 and values.max() <= 2 and (values.max() > 1 or values.mean() < 0.5)
    )


def with_ploidy(X: Table, ploidy: int) -> Table:
    """X with its counts rescaled to run from 0 to ``ploidy``."""
    assert X.sites is not None
    values = scaled(X.values, X.missing, ploidy / X.sites.ploidy)
    return replace(X.with_values(values), missing=None, sites=replace(X.sites, ploidy=ploidy))


def recoded(X: Table, columns: Indices, ploidy: int) -> Table:
    """X with the other allele counted in these columns."""
    swapped = np.zeros(X.shape[1], bool)
    swapped[columns] = True
    values: Any = X.values.astype(np.int8) if X.values.dtype.kind == "b" else X.values
    if not X.lazy:
        return X.with_values(_swap(values, swapped, X.missing, ploidy))
    import dask.array as da

    mask = da.from_array(swapped, chunks=values.chunks[1:])
    swap = partial(_swap, missing=X.missing, ploidy=ploidy)
    return X.with_values(da.blockwise(swap, "np", values, "np", mask, "p", meta=values._meta))


def _swap(block: np.ndarray, swapped: Mask, missing: int | None, ploidy: int) -> np.ndarray:
    where = swapped if missing is None else swapped & (block != missing)
    return np.subtract(ploidy, block, out=block.copy(), where=where)


def turned_note(X: Table, columns: Indices, means: Floats) -> tuple[str, ...]:
    """Warn of single variants that have the frequency of their other allele in the fit.

    Only those are looked at whose alleles cannot settle it: unnamed ones, and A/T and C/G.
    """
    sites = None if X.sites is None or X.sites.presumed else X.sites.take(columns)
    if sites is not None and sites.effect_allele is not None and sites.other_allele is not None:
        pairs = zip(sites.effect_allele, sites.other_allele, strict=True)
        doubtful = np.array([other_strand(one) == two for one, two in pairs], bool)
    else:
        doubtful = np.full(len(columns), not X.lazy)
    doubtful &= (means >= 0) & (means <= 2) & (np.abs(means - 1) > 0.25)
    if not doubtful.any():
        return ()
    part, means = X.take_columns(columns[doubtful][:2000]), means[doubtful][:2000]
    values = as_floats(np.asarray(part.values[:2000]), X.missing)
    counts = (values == values).sum(axis=0)
    found = np.nansum(values, axis=0) / np.maximum(counts, 1)
    # A genotype's variance is at most 1, so this is five standard errors or more.
    far = counts * (found - means) ** 2 > 25
    turned = far & (np.abs(found - (2 - means)) < np.abs(found - means) / 3)
    if not turned.any():
        return ()
    names = (columns[doubtful][:2000] if part.columns is None else part.columns)[turned]
    return (
        f"In {X.name}, {turned.sum():,} of the model's variants have the frequency that their "
        f"other allele had in the fit: {listing(names)}. If they count that allele or lie on the "
        "other strand, the predictions are wrong.",
    )


def coding_note(X: Table, columns: Indices, means: Floats) -> tuple[str, ...]:
    """Warn if allele frequencies show that X is coded otherwise than the data of the fit.

    This is all that can be checked of an array that does not say which allele it counts.
    """
    if X.lazy or len(means) < 3 or np.nanmin(means) < 0 or np.nanmax(means) > 3:
        return ()
    step = max(len(columns) // 2000, 1)
    values, means = as_floats(X.values[:2000, columns[::step]], X.missing), means[::step]
    counts = (values == values).sum(axis=0)
    found = np.nansum(values, axis=0) / np.maximum(counts, 1)
    codings = {"counts the other allele. If so, pass 2 − X": 2 - means}
    if (values == 3).any() and not (values == 0).any():
        codings["is coded 1, 2, 3 and the fit's data 0, 1, 2. If so, pass X − 1"] = means + 1
    if (values == 0).any() and means.min() >= 1:
        codings["is coded 0, 1, 2 and the fit's data 1, 2, 3. If so, pass X + 1"] = means - 1
    calls = set(np.unique(values[values == values]).tolist()) if len(values) >= 20 else set()
    if calls == {0, 2}:  # inbred lines and haploids
        codings["is coded 0, 2 and the fit's data 0, 1. If so, pass X / 2"] = 2 * means
        codings["is coded 0, 2 and the fit's data 1, 2. If so, pass X / 2 + 1"] = 2 * means - 2
    elif calls in ({0, 1}, {1, 2}):
        low = min(calls)
        back = "2 X − 2" if low else "2 X"
        spelled = f"is coded {low:g}, {low + 1:g} and the fit's data 0, 2. If so, pass {back}"
        codings[spelled] = means / 2 + low
    # A genotype's variance is at most 1, so this is twice a log-likelihood ratio, or less.
    misfit = {what: counts @ (found - expected) ** 2 for what, expected in codings.items()}
    what, as_given = min(misfit, key=misfit.__getitem__), counts @ (found - means) ** 2
    if as_given < max(1.5 * misfit[what], misfit[what] + 20):
        return ()
    return (f"The allele frequencies of {X.name} are far from those of the fit, as if it {what}.",)
