"""A labelled matrix with samples in rows: what every reader returns."""

from __future__ import annotations

import math
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from dppflow.core.arrays import Indices
from dppflow.errors import DataError
from dppflow.io.labels import names_features, names_only_ids, names_samples
from dppflow.io.selection import take_rows
from dppflow.io.sites import Sites, from_names
from dppflow.io.space import Space

Levels = tuple[tuple[str, str, str], ...]  # of each factor: its column, and what 0 and 1 stand for


@dataclass(frozen=True)
class Grid:
    """The dimensions that a table's columns were flattened from, in C order."""

    dims: tuple[str, ...]
    shape: tuple[int, ...]
    coords: tuple[pd.Index | None, ...]


@dataclass(frozen=True)
class Table:
    """Samples × columns, in memory (NumPy) or lazy (Dask, with known chunk sizes).

    ``values`` keeps its stored type (bool, integer or float). A missing value is NaN or, among
    integers, the code ``missing``. ``name`` is what messages call it: ``X`` or ``X (geno.csv)``.
    ``origin`` is kept for as long as labels may still show that the samples lie on another axis.
    """

    values: Any
    name: str
    samples: pd.Index | None = None
    columns: pd.Index | None = None
    missing: int | None = None
    grid: Grid | None = None
    one_dimensional: bool = False
    numbered: bool = False  # the rows had pandas' default index
    notes: tuple[str, ...] = ()
    origin: Cube | None = field(default=None, repr=False, compare=False)
    sites: Sites | None = field(default=None, repr=False, compare=False)
    space: Space | None = field(default=None, repr=False, compare=False)
    people: pd.MultiIndex | None = field(default=None, repr=False, compare=False)  # FID and IID
    codes_known: bool = False  # the format or the user has said what marks a missing value
    copies: Any = field(default=None, repr=False, compare=False)  # see ``Cube``
    sexes: Any = field(default=None, repr=False, compare=False)  # see ``io.sex``
    founders: tuple[str, ...] = ()  # if there are any, a marker has a column for each in turn
    levels: Levels = ()

    @property
    def shape(self) -> tuple[int, int]:
        return self.values.shape

    @property
    def lazy(self) -> bool:
        return not isinstance(self.values, np.ndarray)

    @property
    def identities(self) -> pd.Index | None:
        """What the samples are matched by."""
        return self.samples if self.people is None else self.people

    def upright(self) -> Table:
        """A table of genes or variants with its samples in rows. Any other is returned as it is."""
        if self.origin is None or not self.origin.of_genes:
            return self
        return self.origin.table(1, self.name, settled=False)

    def take(self, rows: Indices) -> Table:
        """Select samples by position."""
        samples = None if self.samples is None else self.samples[rows]
        people = None if self.people is None else self.people[rows]
        values = take_rows(self.values, rows)
        sexes = None if self.sexes is None else self.sexes[rows]
        return replace(self.with_values(values), samples=samples, people=people, sexes=sexes)

    def take_columns(self, columns: Indices) -> Table:
        """Select columns by position."""
        labels = None if self.columns is None else self.columns[columns]
        values = take_rows(self.values.T, columns).T
        sites = None if self.sites is None else self.sites.take(columns)
        space = None if self.space is None else self.space.take(columns)
        table = replace(self.with_values(values), columns=labels, sites=sites, space=space)
        return replace(table, grid=None, founders=self._founders_of(columns))

    def _founders_of(self, columns: Indices) -> tuple[str, ...]:
        """Only whole markers have founders."""
        if not (width := len(self.founders)):
            return ()
        whole = np.add.outer(np.asarray(columns)[::width] // width * width, range(width))
        return self.founders if np.array_equal(whole.ravel(), columns) else ()

    def with_values(self, values: Any) -> Table:
        """Other values, without what was kept of the old ones."""
        return replace(self, values=values, origin=None, copies=None)

    def describe_cell(self, row: int, column: int) -> str:
        """Name a cell by its labels, or by its position where it has none."""
        sample = row if self.samples is None else repr(str(self.samples[row]))
        label = column if self.columns is None else repr(str(self.columns[column]))
        if self.grid is not None:
            place = zip(self.grid.dims, np.unravel_index(column, self.grid.shape), strict=True)
            label = f"{label} ({', '.join(f'{dim} {index}' for dim, index in place)})"
        return f"row {sample}, column {label}"

    def infinite_at(self, row: int, column: int) -> DataError:
        """The error for an infinite value."""
        return DataError(
            f"{self.name} has an infinite value at {self.describe_cell(row, column)}. Replace it "
            "with a number, or with NaN to treat it as missing."
        )


@dataclass(frozen=True)
class Cube:
    """An array as it was stored, before one of its axes is chosen as the samples.

    ``labels`` has one entry an axis, as has ``dims`` where the format names its dimensions.
    Where ``values`` count a haploid call twice, ``copies`` count it once.
    """

    values: Any
    labels: tuple[pd.Index | None, ...]
    dims: tuple[str | None, ...] = ()
    missing: int | None = None
    sample_axis: int | None = None  # where the format settles it
    numbered: bool = False
    notes: tuple[str, ...] = ()
    may_start_with_ids: bool = False  # a text file's first column was taken for data unasked
    sites: Sites | None = None  # along the axis of a matrix that is not its ``sample_axis``
    space: Space | None = None  # likewise
    people: pd.MultiIndex | None = None  # along ``sample_axis``
    codes_known: bool = False
    of_genes: bool = False  # only its annotations say that the samples are in columns
    copies: Any = None
    sexes: Any = None  # along ``sample_axis``
    founders: tuple[str, ...] = ()
    title: Any = None  # the name of a vector

    @property
    def described(self) -> bool:
        """Whether any axis has labels or a name."""
        return any(self.dims) or any(labels is not None for labels in self.labels)

    @property
    def likely_axis(self) -> int:
        """The axis whose name says that it lists samples, or else the first.

        A name such as ``cell`` says so beside ``gene``, but not beside ``time``.
        """
        if self.sample_axis is not None:
            return self.sample_axis
        names = names_samples if self.dims and names_features(self.dims[0]) else names_only_ids
        return next((axis for axis, dim in enumerate(self.dims) if names(dim)), 0)

    def with_first(self, axis: int) -> Cube:
        """Move an axis to the front."""
        if not axis:
            return self
        order = [axis, *(other for other in range(self.values.ndim) if other != axis)]
        labels = tuple(self.labels[each] for each in order)
        dims = tuple(self.dims[each] for each in order) if self.dims else ()
        values = self.values.transpose(order)
        if axis == self.sample_axis:
            copies = None if self.copies is None else self.copies.transpose(order)
            moved = replace(self, values=values, labels=labels, dims=dims, copies=copies)
            return replace(moved, sample_axis=0, of_genes=False)
        return Cube(
            values, labels, dims, self.missing, notes=self.notes, codes_known=self.codes_known
        )

    def table(self, axis: int, name: str, *, settled: bool = True) -> Table:
        """Put ``axis`` in the rows, and flatten the other axes in C order."""
        cube = self.with_first(axis)
        values, shape, grid = cube.values, cube.values.shape[1:], None
        if len(shape) != 1:
            values = values.reshape(values.shape[0], math.prod(shape))
        if len(shape) > 1:
            dims = cube.dims[1:] or (None,) * len(shape)
            names = tuple(dim or f"dim_{at}" for at, dim in enumerate(dims, 1))
            grid = Grid(names, shape, cube.labels[1:])
        columns = cube.labels[1] if len(shape) == 1 else None
        if not shape and isinstance(self.title, str):
            columns = pd.Index([self.title], dtype=object)
        sites = self.sites if axis == (self.sample_axis or 0) else None
        if sites is None and columns is not None:
            sites = from_names(columns)
        notes = self.notes
        if sites is not None and sites.fractional:
            notes += (
                f"The positions in {name} have fractions, as megabases or centimorgans do, and "
                "were left out. To have distances and plots use them, give them in base pairs.",
            )
        return Table(
            values,
            name,
            samples=cube.labels[0],
            columns=columns,
            missing=self.missing,
            grid=grid,
            one_dimensional=not shape,
            numbered=cube.numbered,
            notes=notes,
            origin=None if settled else self,
            sites=sites,
            space=self.space if axis == self.sample_axis else None,
            people=self.people if axis == self.sample_axis else None,
            codes_known=self.codes_known,
            copies=cube.copies if axis == self.sample_axis else None,
            sexes=self.sexes if axis == self.sample_axis else None,
            founders=self.founders if axis == self.sample_axis else (),
        )
