"""The intercepts and covariates' effects that go with a map's coefficients."""

from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from dppflow.core.arrays import Floats, as_floats
from dppflow.routes.pairs.variants import Genotypes, Variants, spans
from dppflow.routes.preprocessing import split_terms, unpenalised_terms
from dppflow.runners.totals import Parts, Rows


def intercepts(
    variants: Variants, B: Floats, V: Floats, S: sparse.coo_array, others: sparse.coo_array
) -> tuple[Floats, Floats]:
    """Each response's fit on its observed samples. ``others`` has a row for each term's column."""
    study, terms = variants.study, variants.terms
    q, rows = len(terms.names), np.flatnonzero(B.any(axis=1))
    markers = np.unique(np.r_[rows // terms.width, S.row // terms.width, others.row // q])
    held, at = variants.fetch(markers * len(terms.tests)), spans(markers, terms.width)
    T = np.zeros((len(held.stored), B.shape[1]))
    for some in np.array_split(own := at.searchsorted(rows), len(own) * len(T) // 2**21 + 1):
        T += _doses(held, some) @ B[at[some]]
    effects = sparse.csr_array(S)[at].tocsc(), sparse.csr_array(others)[spans(markers, q)].tocsc()
    job = study.problem.Y.missing, unpenalised_terms(study.problem), held, T, V, *effects
    sweep = study.runner.sweep_columns
    found = sweep(
        "Fitting covariates", study.problem.Y.values, _block, *map(study.runner.share, job)
    )
    return split_terms(study.problem, found["terms"].joined().T)


def _doses(held: Genotypes, columns: NDArray[np.intp]) -> Floats:
    return held.coding.centred(held.stored[:, columns], columns) + held.coding.mean[columns]


def _block(
    block: NDArray[Any],
    columns: slice,
    missing: int | None,
    Z: Floats,
    held: Genotypes,
    T: Floats,
    V: Floats,
    S: sparse.csc_array,
    others: sparse.csc_array,
) -> Parts:
    values, S, others = (
        as_floats(block, missing) - T @ V[columns].T,
        S[:, columns],
        others[:, columns],
    )
    for some in np.array_split(own := np.unique(S.indices), len(own) * len(T) // 2**21 + 1):
        values -= _doses(held, some) @ S[some]
    q = len(held.terms.names)
    for marker in np.unique(others.indices // q):
        values -= (
            held.take(held.variants[[marker]]).raw()[0].T @ others[marker * q : (marker + 1) * q]
        )
    gaps = np.isnan(values)
    terms = np.linalg.lstsq(Z, np.where(gaps, 0.0, values))[0]
    for response in np.flatnonzero(gaps.any(axis=0)):
        if (seen := ~gaps[:, response]).any():
            centre = Z[seen].mean(axis=0)[1:]  # a level that is never seen then gets no effect
            y = values[seen, response]
            slopes = np.linalg.lstsq(Z[seen, 1:] - centre, y - y.mean(), rcond=1e-10)[0]
            terms[:, response] = np.r_[y.mean() - centre @ slopes, slopes]
        else:
            terms[0, response] = np.nan
    yield "terms", Rows([terms.T])
