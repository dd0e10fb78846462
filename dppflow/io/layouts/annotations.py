"""Columns that describe a table's rows, and so show that the rows are genes or variants."""

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

from dppflow.io.annotations import bare_heading, locates, site_field, sites_from
from dppflow.io.labels import (
    EDGE,
    listing,
    names_features,
    names_ids,
    names_numbered_ids,
    names_samples,
)
from dppflow.io.samples import split_joined
from dppflow.io.sites import variant_labels
from dppflow.io.table import Cube

_EXPECTED = re.compile(  # parts of a layout that is known, and so not worth a note
    r"\(c\)m|cm|[pg]id|alleles|assembly|center|(prot|assay|panel)lsid|qccode"
)
_DESCRIPTIVE = re.compile(
    r"description|annotation|title|(remark|note|comment)s?"
    r"|(\w+[_. ])?(symbol|name|biotype)|gene_?type"
    r"|((gene|exon|transcript|effective)[_. ]?)?length|gc[_. ]?content|entrez|ensembl"
)
_OF_A_PLACE = re.compile("width|score|qual|filter|info|maf")  # without a chromosome, these are data


@dataclass(frozen=True)
class Annotations:
    """Positions in a table: of its ids, of all that is not data, and of each field of a site."""

    ids: int | None
    columns: tuple[int, ...]
    fields: dict[str, int]

    @property
    def located(self) -> bool:
        return locates(self.fields)

    def described(
        self, cube: Cube, headings: Sequence[object], column: Callable[[int], Any], name: str
    ) -> Cube:
        """The table's values with what its annotations say. ``column`` gives their cells."""
        used = {self.ids, *(self.fields.values() if self.located else ())}
        rest = [headings[at] for at in self.columns if at not in used]
        notes = left_out(
            [each for each in rest if not _EXPECTED.fullmatch(bare_heading(each))], name
        )
        cube = replace(cube, notes=(*cube.notes, *notes), may_start_with_ids=False)
        ids, samples = cube.labels
        if not self.located:
            return cube
        fields = {key: ids if at == self.ids else column(at) for key, at in self.fields.items()}
        bed = [self.fields.get(key) for key in ("chromosome", "start", "end")] == [0, 1, 2]
        bed |= str(headings[self.fields["chromosome"]]).startswith("#")
        sites = sites_from(fields, bed=bed)  # in BED's order or spelling, start counts from 0
        assert sites is not None
        if cube.sites is not None:  # letters name the alleles
            alleles = {key: getattr(cube.sites, key) for key in ("effect_allele", "other_allele")}
            sites = replace(sites, **alleles)
        names = ["."] * len(sites) if ids is None else ids
        labels = variant_labels(names, fields["chromosome"], sites.position)
        labels = labels.rename(None if ids is None else ids.name)
        people = split_joined(samples) if "counted" in fields and samples is not None else None
        return replace(
            cube,
            labels=(labels, None if samples is None else samples.rename("sample")),
            sample_axis=1,
            of_genes=cube.sites is None,  # calls in letters are never fitted the other way round
            sites=sites,
            people=people,
            numbered=False,
        )


def left_out(headings: Sequence[object], name: str) -> tuple[str, ...]:
    if not any(headings):
        return ()
    return (f"{name} has columns that are not data, which were left out: {listing(headings)}.",)


def find_annotations(
    headings: Sequence[object],
    is_text: Callable[[int], bool],
    *,
    declared: int = 0,
    rows: object = None,
) -> Annotations | None:
    """The annotations of a table whose outer columns place or name features. Else None.

    ``is_text`` tells of the column at a position. A format may have ``declared`` their number.
    ``rows`` is the heading of ids that are kept apart from the columns.
    """
    width = len(headings)
    numbers_follow = not is_text(width - 1)
    edges = [*range(min(width, EDGE)), *range(max(width - EDGE, EDGE), width)]
    placed = any(site_field(headings[at]) == "chromosome" for at in edges)
    count = declared
    while not declared and count < min(width - 1, EDGE):
        heading, text = headings[count], is_text(count)
        if names_samples(heading):
            return None
        unnamed = count == 0 and bare_heading(heading) in ("", "unnamed: 0")
        known = unnamed or _annotates(heading, text, placed)
        bed_name = count == 3 and site_field(headings[2]) == "end" and names_features(heading)
        if not (known or bed_name or (count and text and numbers_follow)):
            break
        count += 1
    columns = list(range(count))
    for at in () if declared else range(width - 1, max(width - EDGE, count), -1):
        if not _annotates(headings[at], is_text(at), placed):
            break
        columns.append(at)
    leading = columns[:count]
    if placed and not declared and not (count and locates(_fields(headings, columns))):
        apart = [at for at in edges if at in columns or _annotates(headings[at], is_text(at), True)]
        apart = [at for at in edges if at in apart or (at - 1 in apart and at + 1 in apart)]
        of_samples = any(names_samples(headings[at]) for at in edges)
        if locates(_fields(headings, apart)) and len(apart) < width and not of_samples:
            leading = columns = apart  # in another order, or among the samples
    fields = _fields(headings, columns)
    others = [at for at in leading if at not in fields.values()]
    named = [at for at in others if _names_rows(headings[at], is_text(at))]
    texts = [
        at for at in others if is_text(at) and not _EXPECTED.fullmatch(bare_heading(headings[at]))
    ]
    if others[:1] == texts[:1] == [0]:  # row names
        named = [0]
    numbers = [at for at in others if names_features(headings[at])]
    ids = 0 if declared else next(iter(named + texts + numbers), None)
    found = Annotations(ids, tuple(columns), fields)
    if names_samples(rows):
        return None
    described = names_features(rows) and any(map(is_text, columns))
    if ids is not None and len(columns) > 1 and names_features(headings[ids]):
        described = is_text(ids) or bare_heading(headings[ids]).endswith("id")
    described |= any(names_symbols(headings[at]) and is_text(at) for at in leading[1:])
    described |= [bare_heading(each) for each in headings[:2]] == [
        "name",
        "description",
    ]  # as in GCT
    return found if declared or (leading and (found.located or described)) else None


def _fields(headings: Sequence[object], columns: list[int]) -> dict[str, int]:
    return {field: at for at in reversed(columns) if (field := site_field(headings[at]))}


def names_symbols(heading: object) -> bool:
    """Genes' symbols describe the rows even where they repeat, as among transcripts."""
    return bool(re.fullmatch(r".*symbol|gene[_. ]?(name|id)", bare_heading(heading)))


def _names_rows(heading: object, text: bool) -> bool:
    return bare_heading(heading) == "pid" or (names_ids if text else names_numbered_ids)(heading)


def _annotates(heading: object, text: bool, placed: bool) -> bool:
    bare, field = bare_heading(heading), site_field(heading)
    if field is not None:
        return text or field not in ("a0", "a1", "a2")  # which may be wells of a plate
    known = _EXPECTED.fullmatch(bare) or _DESCRIPTIVE.fullmatch(bare)
    return bool(known or (placed and _OF_A_PLACE.fullmatch(bare))) or _names_rows(heading, text)
