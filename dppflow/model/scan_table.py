"""A scan's tests as a table, in our own columns or in tensorQTL's."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from dppflow.core.arrays import Indices
from dppflow.core.association.scores import Tests
from dppflow.io.founders import markers_of
from dppflow.io.labels import as_text
from dppflow.io.problem import Problem
from dppflow.io.sites import UNKNOWN, Sites, comparable_sites
from dppflow.io.space import Space
from dppflow.io.table import Grid
from dppflow.model.names import (
    Columns,
    labels_at,
    level_columns,
    optional_integers,
    response_columns,
    site_columns,
)

_OWN = {"predictor", "term", "effect", "se", "p", "neg_log10_p", "n", "frequency", "df", "lod"}
_SITES = {"chromosome", "position", "effect_allele", "other_allele", "distance"}
# Columns, and for each row of the table its entry in them; None if they have one a row.
Pieces = list[tuple[Columns, Indices | None]]


@dataclass(frozen=True, eq=False)
class ScanTable:
    predictors: pd.Index | None
    predictor_sites: Sites | None
    responses: pd.Index | None
    response_sites: Sites | None
    grid: Grid | None
    space: Space | None
    terms: tuple[str, ...]
    labels: tuple[str, ...]  # of the founders or contexts
    tensorqtl: bool = False

    @classmethod
    def of(
        cls, problem: Problem, terms: tuple[str, ...], labels: tuple[str, ...], tensorqtl: bool
    ) -> "ScanTable":
        Y = problem.Y
        return cls(
            *markers_of(problem.X), Y.columns, Y.sites, Y.grid, Y.space, terms, labels, tensorqtl
        )

    def frame(self, tests: Tests) -> pd.DataFrame:
        columns = {
            name: values if rows is None else pd.Series(values).array.take(rows)
            for part, rows in self._pieces(tests)
            for name, values in part.items()
        }
        return pd.DataFrame(columns, copy=False)

    def arrow(self, tests: Tests) -> Any:
        """With the same types whatever the rows."""
        import pyarrow as pa

        columns = {}
        for part, rows in self._pieces(tests):
            for name, values in part.items():
                if values.dtype == object:
                    text = as_text(values).where(pd.notna(values), None)
                    array = pa.array(text, pa.string(), from_pandas=True)
                else:
                    array = pa.array(values, from_pandas=True)
                columns[name] = array if rows is None else array.take(rows)
        return pa.table(columns)

    def _pieces(self, tests: Tests) -> Pieces:
        (i, markers), (j, responses) = (
            pd.factorize(each) for each in (tests.marker, tests.response)
        )
        predictors = labels_at(self.predictors, markers)
        if self.tensorqtl:
            named = {"phenotype_id": labels_at(self.responses, responses)}
            return [(named, j), ({"variant_id": predictors}, i), (self._nominal(tests), None)]
        named = response_columns(self.responses, self.grid, self.space, responses, _OWN | _SITES)
        pieces: Pieces = [({"predictor": predictors}, i), (named, j)]
        numbers = {
            "effect": tests.effect,
            "se": tests.se,
            "p": np.exp(tests.log_p),
            "neg_log10_p": 0.0 - tests.log_p / np.log(10),
            "n": tests.n,
            "frequency": tests.frequency,
        }
        if self.terms != ("additive",):
            pieces.append(
                ({"term": np.array(self.terms, dtype=object)}, tests.term.astype(np.intp))
            )
            numbers |= {"df": tests.df, "lod": tests.lod}
        numbers |= level_columns(self.labels, tests.effects, tests.errors)
        pieces += [
            (numbers, None),
            (site_columns(self.predictor_sites, markers), i),
            (site_columns(self.response_sites, responses, "response_"), j),
        ]
        if self._places is not None:
            pieces.append(({"distance": self._distances(tests)}, None))
        return pieces

    def _nominal(self, tests: Tests) -> Columns:
        known, minor = ~np.isnan(tests.frequency), np.fmin(tests.frequency, 1 - tests.frequency)
        ploidy = 2 if self.predictor_sites is None else self.predictor_sites.ploidy
        counts = tests.carriers, np.rint(minor * ploidy * tests.n)
        samples, alleles = (optional_integers(np.nan_to_num(each), known) for each in counts)
        return {
            "start_distance": self._distances(tests),
            "af": tests.frequency,
            "ma_samples": samples,
            "ma_count": alleles,
            "pval_nominal": np.exp(tests.log_p),
            "slope": tests.effect,
            "slope_se": tests.se,
        }

    @cached_property
    def _places(self) -> list[tuple[Indices, Indices]] | None:
        """The chromosomes' numbers, or −1, and the positions, of the variants and the responses."""
        if self.predictor_sites is None or self.response_sites is None:
            return None
        both = comparable_sites(self.predictor_sites, self.response_sites)
        names = pd.Index(pd.unique(both[0].chromosome)).drop("", errors="ignore")
        return [
            (
                np.where(each.position == UNKNOWN, -1, names.get_indexer(each.chromosome)),
                each.position,
            )
            for each in both
        ]

    def _distances(self, tests: Tests) -> Any:
        if self._places is None:
            return optional_integers(np.zeros(len(tests)), np.zeros(len(tests), dtype=bool))
        (ours, at), (theirs, starts) = self._places
        near = (ours[tests.marker] == theirs[tests.response]) & (ours[tests.marker] >= 0)
        return optional_integers(at[tests.marker] - starts[tests.response], near)
