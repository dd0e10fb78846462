"""Find a model's variants in new genotypes, and tell which of them count the other allele.

A variant is its chromosome, position and alleles. Its id decides only among variants that share
those, or where positions are unknown or belong to another build.
"""

import re
from dataclasses import dataclass

import numpy as np
import pandas as pd

from dppflow.core.arrays import Indices, Mask
from dppflow.errors import DataError
from dppflow.io.labels import as_text, comparable, listing
from dppflow.io.samples import made_up
from dppflow.io.sites import UNKNOWN, Sites, comparable_sites, other_strand, without_counted
from dppflow.io.table import Table

_PLACE_AS_ID = re.compile(r"[^:]+:\d+")  # as readers label a variant without an id
_CROWD = 50  # more variants than this at one place, or of one name, are not told apart by it
_FITS, _STRAND, _PARTLY, _CONFLICT = range(4)  # how two pairs of alleles agree, best first
_PLACE_AND_ID, _PLACE, _ID, _ORDER = range(4)  # what else two variants share, best first


@dataclass(frozen=True)
class Variants:
    """For each of a model's variants, its column in new data (−1: none), and if it is swapped."""

    columns: Indices
    swapped: Mask
    notes: tuple[str, ...] = ()


def match_variants(X: Table, labels: pd.Index | None, sites: Sites | None, used: Mask) -> Variants:
    """Match X with a model's ``labels`` and ``sites``. Those that are ``used`` must be there."""
    new = X.sites
    if sites is not None and new is not None:
        sites, new = comparable_sites(sites, new)
    ours, theirs = _described(labels, sites, len(used)), _described(X.columns, new, X.shape[1])
    if ours.equals(theirs):
        return Variants(np.arange(len(used)), np.zeros(len(used), bool))
    for bare, one, other in ((sites is None, ours, theirs), (X.sites is None, theirs, ours)):
        if bare and one["id"].isin(other["label"]).sum() > one["id"].isin(other["id"]).sum():
            other["id"] = other["label"]  # both have names such as rs123_A
    ours["id"], theirs["id"] = comparable(pd.Index(ours["id"]), pd.Index(theirs["id"]))
    pairs = _without_other_indels(_without_coincidences(_candidates(ours, theirs)))
    if any(each is not None and each.presumed for each in (sites, X.sites)):
        named = (
            ours["label"].to_numpy()[pairs["ours"]] == theirs["label"].to_numpy()[pairs["theirs"]]
        )
        pairs["doubted"] = named & pairs["swapped"]
        pairs.loc[named, ["alleles", "swapped"]] = _PARTLY, False
    chosen = _choose(pairs[pairs["alleles"] != _CONFLICT], len(ours), len(theirs))
    columns = np.full(len(ours), -1)
    columns[chosen["ours"]] = chosen["theirs"]
    if (used & (columns < 0)).any() or not len(chosen):
        raise _lacking(X.name, ours, theirs, pairs, (used if len(chosen) else True) & (columns < 0))
    chosen = chosen.assign(
        used=used[chosen["ours"]], label=ours["label"].to_numpy()[chosen["ours"]]
    ).sort_values("ours")
    chosen, notes = _on_their_strand(chosen, X.name)
    swapped = np.zeros(len(ours), bool)
    swapped[chosen["ours"]] = chosen["swapped"]
    notes = (*_what_was_done(chosen, ours["label"][columns < 0], X.name), *notes)
    return Variants(columns, swapped, notes)


def _described(labels: pd.Index | None, sites: Sites | None, count: int) -> pd.DataFrame:
    """A row a variant, with "" or −1 for what is unknown."""
    frame = pd.DataFrame({"label": np.arange(count).astype(str), "id": ""}, dtype=object)
    if labels is not None:
        names = as_text(labels)
        ids = names if sites is None else without_counted(names, sites)
        placed = sites is not None and (sites.position != UNKNOWN).all()
        frame["label"], frame["id"] = (
            names,
            "" if placed and made_up(ids) else ids.where(ids != ".", ""),
        )
    frame["chromosome"] = "" if sites is None else sites.chromosome
    frame["position"] = UNKNOWN if sites is None else sites.position
    known = sites is not None and sites.effect_allele is not None
    frame["effect"] = sites.effect_allele if sites and known else ""
    frame["other"] = sites.other_allele if sites and known else ""
    return frame


def _candidates(ours: pd.DataFrame, theirs: pd.DataFrame) -> pd.DataFrame:
    """The pairs that share a place or an id, with how well each agrees."""
    places = _places(ours, theirs), _places(theirs, ours)
    found = [
        _sharing(*places),
        _sharing(*(each[["id"]][each["id"] != ""] for each in (ours, theirs))),
    ]
    in_order = _could_be_in_order(ours, theirs)
    if in_order:
        found.append(pd.DataFrame({"ours": ours.index, "theirs": theirs.index}))
    pairs = pd.concat(found).drop_duplicates().sort_values(["ours", "theirs"], ignore_index=True)
    one, two = ours.iloc[pairs["ours"]], theirs.iloc[pairs["theirs"]]
    here, there = (
        each.reindex(rows.index).to_numpy() for each, rows in zip(places, (one, two), strict=True)
    )
    place = (here == there).all(axis=1)
    named = (one["id"].to_numpy() == two["id"].to_numpy()) & (one["id"] != "").to_numpy()
    pairs["shared"] = np.select([place & named, place, named], [_PLACE_AND_ID, _PLACE, _ID], _ORDER)
    spelled = np.array([bool(_PLACE_AS_ID.fullmatch(each)) for each in one["id"]], bool)
    pairs["rank"] = np.where(place & spelled, _PLACE, pairs["shared"])  # that is no second witness
    lengths = [one[key].str.len().to_numpy() for key in ("effect", "other")]
    pairs["indel"] = (lengths[0] != lengths[1]) & (np.minimum(*lengths) > 0)
    pairs["indel"] &= ~(one["effect"] + one["other"]).str.contains(",").to_numpy(bool)
    pairs["moved"] = ~place & pd.notna(here[:, -1]) & pd.notna(there[:, -1])
    alleles = pd.MultiIndex.from_arrays(
        [each[key] for each in (one, two) for key in ("effect", "other")]
    )
    codes, distinct = alleles.factorize() if len(pairs) else (np.zeros(0, int), [])
    compared = np.array([_compare(*each) for each in distinct], dtype=int).reshape(-1, 3)[codes]
    pairs["alleles"], pairs["doubted"] = compared[:, 0], False
    pairs["swapped"], pairs["ambiguous"] = compared[:, 1:].T.astype(bool)
    return pairs


def _without_coincidences(pairs: pd.DataFrame) -> pd.DataFrame:
    """In another build, a shared place is chance. Where ids were given anew, a shared id is."""
    fitting = pairs[pairs["alleles"] != _CONFLICT]
    moved = fitting["ours"][fitting["moved"]].nunique()
    same, renamed = (
        fitting["ours"][fitting["shared"] == each].nunique() for each in (_PLACE_AND_ID, _PLACE)
    )
    if moved > same + renamed:
        return pairs[pairs["shared"] != _PLACE].copy()
    return pairs[~pairs["moved"]].copy() if renamed > same else pairs


def _without_other_indels(pairs: pd.DataFrame) -> pd.DataFrame:
    """A>AT and AT>A at one place are an insertion and a deletion, and not one variant swapped.

    That takes an id to gainsay, or swapped SNPs, which show that the files follow no one reference.
    """
    doubted = pairs["indel"] & pairs["swapped"] & (pairs["rank"] == _PLACE)
    exact = pairs[~pairs["swapped"] & (pairs["alleles"] == _FITS)]
    unpaired = ~pairs["ours"].isin(exact["ours"]) & ~pairs["theirs"].isin(exact["theirs"])
    free = (pairs["swapped"] & unpaired & ~pairs["indel"]).any()
    pairs.loc[doubted & ~(unpaired & free), "alleles"] = _CONFLICT
    return pairs


def _places(variants: pd.DataFrame, others: pd.DataFrame) -> pd.DataFrame:
    """Known places. Some formats name no chromosomes."""
    named = all((each["chromosome"] != "").any() for each in (variants, others))
    placed = variants[variants["position"] != UNKNOWN]
    return placed[["chromosome", "position"] if named else ["position"]]


def _sharing(ours: pd.DataFrame, theirs: pd.DataFrame) -> pd.DataFrame:
    keys = list(ours.columns)
    sides = [
        each[each.groupby(keys, sort=False)[keys[0]].transform("size") <= _CROWD].reset_index(
            names=side
        )
        for each, side in ((ours, "ours"), (theirs, "theirs"))
    ]
    return sides[0].merge(sides[1], on=keys)[["ours", "theirs"]]


def _could_be_in_order(ours: pd.DataFrame, theirs: pd.DataFrame) -> bool:
    """Whether both list as many variants, and no id or position says that they are others."""
    if len(ours) != len(theirs):
        return False
    return all(
        ((ours[key] == theirs[key]) | (ours[key] == unknown) | (theirs[key] == unknown)).all()
        for key, unknown in (("id", ""), ("position", UNKNOWN), ("chromosome", ""))
    )


def _compare(effect: str, other: str, new_effect: str, new_other: str) -> tuple[int, bool, bool]:
    """How the alleles agree, whether the counted one differs, and if the strand cannot be told."""
    effect, other, new_effect, new_other = (
        ",".join(sorted(each.split(","))) for each in (effect, other, new_effect, new_other)
    )  # several alleles are counted together, in whichever order they are listed
    ours, theirs = (effect, other), (new_effect, new_other)
    ambiguous = any(a and a != b and other_strand(a) == b for a, b in (ours, theirs))
    if not any(ours) or not any(theirs):
        return _PARTLY, False, False
    turned = (other_strand(new_effect), other_strand(new_other))
    if all(ours) or all(theirs):
        for kind, pair in ((_FITS, theirs), (_STRAND, turned)):
            for swapped in (False, True):
                both = zip(ours, pair[::-1] if swapped else pair, strict=True)
                if all(a == b or not a or not b for a, b in both):
                    whole = all(ours) and all(theirs)
                    return (kind if whole or kind == _STRAND else _PARTLY), swapped, ambiguous
        return _CONFLICT, False, False
    # Each side names one of two alleles: they are the same, or else each is the other's partner.
    differ = "".join(ours) != "".join(theirs)
    ambiguous = differ and "".join(ours) == "".join(turned)
    return _PARTLY, differ == (bool(effect) == bool(new_effect)), ambiguous


def _choose(pairs: pd.DataFrame, n_ours: int, n_theirs: int) -> pd.DataFrame:
    """Take the best pairs first. Variants that nothing tells apart pair in order, if as many."""
    settled, taken, chosen = np.zeros(n_ours, bool), np.zeros(n_theirs, bool), [pairs[:0]]
    for _, group in pairs.groupby(["rank", "alleles", "swapped"]):
        group = group[~settled[group["ours"]] & ~taken[group["theirs"]]]
        ours, theirs = (group.groupby(side)[side] for side in ("ours", "theirs"))
        as_many = ours.transform("size") == theirs.transform("size")
        best = group[as_many & (ours.cumcount() == theirs.cumcount())]
        best = best.drop_duplicates("ours").drop_duplicates("theirs")
        settled[group["ours"]], taken[best["theirs"]] = True, True
        chosen.append(best)
    return pd.concat(chosen)


def _on_their_strand(chosen: pd.DataFrame, name: str) -> tuple[pd.DataFrame, tuple[str, ...]]:
    """Alleles A/T and C/G read the same on both strands: go by the strand of most others."""
    clear = chosen[~chosen["ambiguous"]]
    turned = clear["alleles"] == _STRAND
    notes: tuple[str, ...] = ()
    if turned.any():
        notes = (
            f"{name} has {turned.sum():,} of the model's variants on the other strand, and their "
            f"alleles were complemented: {_listed(clear[turned])}.",
        )
    reverse = turned.sum() > len(clear) / 2
    if reverse:
        chosen = chosen.assign(swapped=chosen["swapped"] ^ chosen["ambiguous"])
    doubtful = chosen[chosen["ambiguous"] & chosen["used"] & (chosen["swapped"] | turned.any())]
    if len(doubtful):
        notes += (
            f"The model uses variants whose alleles (A/T or C/G) are strand-ambiguous: "
            f"{_listed(doubtful)}. They were taken to be on the {'other' if reverse else 'same'} "
            f"strand in {name}. If they are not, the predictions are wrong: align both sets of "
            "genotypes to one reference, as with bcftools +fixref.",
        )
    return chosen, notes


def _what_was_done(chosen: pd.DataFrame, absent: pd.Series, name: str) -> list[str]:
    renamed, in_order = ((chosen["shared"] == each) & chosen["used"] for each in (_PLACE, _ORDER))
    doubted, moved = chosen["doubted"] & chosen["used"], chosen["moved"]
    guessed = chosen["indel"] & chosen["swapped"] & (chosen["rank"] == _PLACE) & chosen["used"]
    told = {
        "were taken for swapped indels, but could be a deletion for an insertion": guessed,
        "count the other allele, and were recoded": chosen["swapped"],
        "were taken to count the allele of the fit, which only their names suggest": doubted,
        "have another id or none, and were matched by position": renamed,
        "are at another position, as in another genome build, and were matched by id": moved,
        "have neither an id nor a position to go by, and were taken in order": in_order,
    }
    notes = [
        f"In {name}, {found.sum():,} of the model's variants {what}: {_listed(chosen[found])}."
        for what, found in told.items()
        if found.any()
    ]
    if len(absent):
        notes.append(
            f"{name} lacks {len(absent):,} of the model's variants, or has other alleles for them, "
            f"but the model uses none of those: {listing(absent, len(absent))}."
        )
    return notes


def _listed(chosen: pd.DataFrame) -> str:
    return listing(chosen["label"], len(chosen))


def _lacking(
    name: str, ours: pd.DataFrame, theirs: pd.DataFrame, pairs: pd.DataFrame, absent: Mask
) -> DataError:
    causes = []
    for at in np.flatnonzero(absent)[:3].tolist():
        near = pairs[pairs["ours"] == at]
        if not len(near):
            cause = "is absent"
        elif (near["alleles"] == _CONFLICT).all():
            found = theirs.iloc[near["theirs"].iloc[0]]
            cause = f"has the alleles {found['effect'] or '?'}/{found['other'] or '?'}"
        else:
            cause = "is repeated, and cannot be told from its namesakes"
        causes.append(f"{_spelled(ours.iloc[at])} {cause}")
    more = f"; and {absent.sum() - 3:,} more" if absent.sum() > 3 else ""
    way_out = "Impute them, check the genome build, or fit again on the shared variants."
    if not len(pairs) and any((each["position"] == UNKNOWN).all() for each in (ours, theirs)):
        way_out = "They share no id, and only one has positions. Give both the same ids."
    elif any("," in cause.partition("has the alleles")[2] for cause in causes):
        way_out = "Split the variants that have several alleles, as with bcftools norm -m-."
    return DataError(
        f"{name} lacks {absent.sum():,} of the predictors that the model needs: "
        f"{'; '.join(causes)}{more}. Its first variant is {_spelled(theirs.iloc[0])}. {way_out}"
    )


def _spelled(variant: pd.Series) -> str:
    known = variant["position"] != UNKNOWN
    place = f"{variant['chromosome']}:{variant['position']}" if known else ""
    alleles = f"{variant['effect'][:20]}/{variant['other'][:20]}".strip("/")
    details = f"{place} {alleles}".strip()
    return f"{variant['label']!r} ({details})" if details else repr(variant["label"])
