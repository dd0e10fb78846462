"""The posterior mean of the coefficients, as B Vᵀ + S in the user's units."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from dppflow.core.arrays import Floats, Indices
from dppflow.core.finemap.objective import Specific
from dppflow.methods.mapping.effects import Effects
from dppflow.methods.mapping.loci import SharedLoci
from dppflow.routes.pairs.variants import Variants, spans


@dataclass(frozen=True)
class Coefficients:
    B: Floats
    V: Floats  # over each response's noise, its columns have norm one
    strength: Floats
    S: sparse.coo_array
    others: sparse.coo_array  # of dominance and interactions; a row for each marker's each column
    columns: Indices  # each component's place in B


def coefficients(
    variants: Variants, shared: SharedLoci, specific: Specific, noise: Floats
) -> Coefficients:
    """Each locus's effect is spread over its credible set. ``noise`` is each response's."""
    specific = Specific.joined([shared.effects.specific, specific])
    known = Effects(shared.effects.programmes, specific).known(variants)
    width, q, p = variants.width, len(variants.terms.names), variants.study.problem.X.shape[1]
    used = np.unique(np.r_[shared.weights.tocoo().row, known.S.tocoo().row] // width)
    held, at = variants.fetch(used), spans(used, width)
    scores, V = np.zeros((len(held.stored), known.V.shape[1])), known.V.astype(float)
    for some, design in held.in_parts(
        used.searchsorted(np.unique(shared.weights.tocoo().row // width))
    ):
        scores += design @ shared.weights[spans(used[some], width)]

    # From the variants' columns to the markers' own, and from those to the columns of X.
    rows = spans(used // len(variants.terms.tests), q).reshape(-1, q, 1)
    cells = np.broadcast_arrays(held.mixing(), rows, np.arange(len(at)).reshape(-1, 1, width))
    markers = p // variants.terms.width
    mixing = sparse.csr_array(
        (cells[0].ravel(), (cells[1].ravel(), cells[2].ravel())), (markers * q, len(at))
    )
    A, S = mixing @ shared.weights[at], mixing @ known.S[at]
    marker, column = np.divmod(np.arange(markers * q), q)
    main = column < max(variants.terms.width - 1, 1)
    places = (marker * variants.terms.width + column)[main], np.flatnonzero(main)
    to_X = sparse.csr_array((np.ones(main.sum()), places), shape=(p, markers * q))
    apart = sparse.diags_array(1.0 * ~main)
    others = sparse.coo_array(apart @ A @ sparse.csr_array(V.T) + apart @ S)

    norms = np.linalg.norm(V / noise[:, None], axis=0)
    signs = np.where(
        V[np.abs(V / noise[:, None]).argmax(axis=0), np.arange(len(norms))] < 0, -1.0, 1.0
    )
    strength = np.maximum(scores.std(axis=0) * norms, 1e-300)
    order = np.argsort(-strength, kind="stable")
    B, V = (to_X @ A).toarray() * norms * signs, V * signs / np.where(norms > 0, norms, 1.0)
    return Coefficients(
        B[:, order], V[:, order], strength[order], (to_X @ S).tocoo(), others, np.argsort(order)
    )
