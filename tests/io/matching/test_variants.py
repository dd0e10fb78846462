"""A prediction finds the model's variants, however new genotypes list and count them."""

import warnings
from dataclasses import replace

import anndata
import numpy as np
import pandas as pd
import pytest
import xarray as xr

from dppflow import DPP, DPPCV, DataError, DPPMap, load, read
from dppflow.cli import main

COMPLEMENT = str.maketrans("ACGT", "TGCA")


def predicted(model, X):
    """The predictions, and all that was said of them."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        return np.asarray(model.predict(X)), " ".join(str(each.message) for each in caught)


def swapped(cohort, columns):
    counts, variants = cohort.counts.copy(), cohort.variants.copy()
    counts.iloc[:, columns] = 2 - counts.iloc[:, columns]
    variants.loc[columns, ["REF", "ALT"]] = variants.loc[columns, ["ALT", "REF"]].to_numpy()
    return replace(cohort, counts=counts, variants=variants)


def taken(cohort, columns):
    return replace(
        cohort, counts=cohort.counts.iloc[:, columns], variants=cohort.variants.iloc[columns]
    )


def with_fields(cohort, **fields):
    return replace(cohort, variants=cohort.variants.assign(**fields))


def as_table(cohort):
    return pd.concat(
        [each.reset_index(drop=True) for each in (cohort.variants, cohort.counts.T)], axis=1
    )


def as_sgkit(cohort):
    counts, variants = cohort.counts.to_numpy().T, cohort.variants
    calls = np.stack([counts > 0, counts > 1], axis=-1).astype(np.int8)
    calls[np.isnan(counts)] = -1
    calls[np.outer(variants["CHROM"] == "chrX", cohort.males), 1] = -2
    contig, names = pd.factorize(variants["CHROM"])
    return xr.Dataset(
        {
            "call_genotype": (("variants", "samples", "ploidy"), calls),
            "sample_id": ("samples", cohort.counts.index.to_numpy()),
            "variant_id": ("variants", variants["ID"].to_numpy()),
            "variant_contig": ("variants", contig),
            "contig_id": ("contigs", names.to_numpy()),
            "variant_position": ("variants", variants["POS"].to_numpy()),
            "variant_allele": (("variants", "alleles"), variants[["REF", "ALT"]].to_numpy()),
        }
    )


def as_pandas_plink(cohort):
    fields = {"chrom": "CHROM", "pos": "POS", "a0": "REF", "a1": "ALT", "variant": "ID"}
    coords = {key: ("variant", cohort.variants[each].to_numpy()) for key, each in fields.items()}
    return xr.DataArray(cohort.counts.to_numpy(), coords, ("sample", "variant")).chunk(7)


def as_anndata(cohort):
    variants = cohort.variants.drop(columns="ID").set_axis(list(cohort.variants["ID"]))
    return anndata.AnnData(cohort.counts.to_numpy(), var=variants)


@pytest.mark.filterwarnings("ignore:Variable names are not unique")
@pytest.mark.parametrize("ids", [None, ".", "same"])
@pytest.mark.parametrize("form", [as_table, as_sgkit, as_pandas_plink, as_anndata])
def test_swapped_and_shuffled_variants_in_other_libraries(form, ids, cohort, cohort_model):
    new = taken(swapped(cohort, [0, 4, 19]), np.random.default_rng(0).permutation(24))
    found, said = predicted(cohort_model[0], form(new if ids is None else with_fields(new, ID=ids)))
    np.testing.assert_allclose(found, cohort_model[1])
    assert "3 of the model's variants count the other allele, and were recoded: 'rs0'" in said
    assert ("matched by position" in said) == (ids is not None)
    assert "strand" not in said


def test_the_same_variants_need_no_word(cohort, cohort_model):
    bare = with_fields(cohort, CHROM=cohort.variants["CHROM"].str[3:].replace("X", "23"))
    found, said = predicted(cohort_model[0], as_table(bare))
    np.testing.assert_allclose(found, cohort_model[1])
    assert said == ""


def test_another_build_is_matched_by_id(cohort, cohort_model):
    moved = with_fields(cohort, POS=cohort.variants["POS"] + 1000)
    found, said = predicted(cohort_model[0], as_table(moved))
    np.testing.assert_allclose(found, cohort_model[1])
    assert "another genome build" in said


def test_ids_that_were_given_anew_find_nothing(cohort, cohort_model):
    new = with_fields(taken(cohort, np.arange(6, 24)), ID=[f"rs{at}" for at in range(18)])
    with pytest.raises(DataError, match=r"lacks 6 .*'rs0' .* is absent"):
        cohort_model[0].predict(as_table(new))


def test_the_other_strand_is_complemented(cohort, cohort_model):
    turned = {
        key: [each[::-1].translate(COMPLEMENT) for each in cohort.variants[key]]
        for key in ("REF", "ALT")
    }
    found, said = predicted(cohort_model[0], as_table(with_fields(cohort, **turned)))
    np.testing.assert_allclose(found, cohort_model[1])
    assert "were complemented" in said and "strand-ambiguous: 'rs2', 'rs8'" in said


def test_a_swap_that_could_be_a_strand_is_told(cohort, cohort_model):
    found, said = predicted(cohort_model[0], as_table(swapped(cohort, [2])))
    np.testing.assert_allclose(found, cohort_model[1])
    assert "strand-ambiguous: 'rs2'. They were taken to be on the same strand" in said


def test_a_frequency_betrays_what_alleles_cannot(cohort, cohort_model):
    rarest = cohort.counts.iloc[:, 2::6].mean().idxmin()  # of those with the alleles A/T
    new = replace(cohort, counts=cohort.counts.assign(**{rarest: 2 - cohort.counts[rarest]}))
    for X in (new.counts, as_pandas_plink(new)):
        said = predicted(cohort_model[0], X)[1]
        assert "1 of the model's variants have the frequency that their other" in said
        assert f"in the fit: '{rarest}'." in said


def test_a_third_allele_is_to_be_split_off(cohort, cohort_model):
    other = with_fields(cohort, ALT=["G,C", *cohort.variants["ALT"][1:]])
    with pytest.raises(DataError, match="bcftools norm"):
        cohort_model[0].predict(as_table(other))


def test_absent_variants_and_other_alleles_are_named(cohort, cohort_model):
    with pytest.raises(DataError, match=r"lacks 1 .*'rs0' \(1:5000000 G/A\) is absent"):
        cohort_model[0].predict(as_table(taken(cohort, np.arange(1, 24))))
    other = with_fields(cohort, ALT=["C", *cohort.variants["ALT"][1:]])
    with pytest.raises(DataError, match=r"'rs0' .* has the alleles C/A"):
        cohort_model[0].predict(as_table(other))


@pytest.mark.filterwarnings("ignore::dppflow.errors.DPPWarning")
def test_alleles_tell_apart_the_variants_of_one_place(cohort):
    split = with_fields(taken(cohort, [0, 1, 3]), ID=".", POS=7000, REF="A", ALT=["G", "C,T", "AC"])
    model = DPP(1, lam=1e-3).fit(as_table(split), cohort.Y)
    new = with_fields(taken(split, [2, 1, 0]), ALT=["AC", "T,C", "G"])
    np.testing.assert_allclose(model.predict(as_table(new)), model.predict(as_table(split)))


@pytest.mark.parametrize("recode", [lambda x: x - 1, lambda x: np.sign(x), lambda x: 2 * x])
def test_what_is_no_count_of_two_is_not_recoded(recode, cohort, cohort_model):
    new = swapped(cohort, [0])
    with pytest.raises(DataError, match="do not run from 0 to 2"):
        cohort_model[0].predict(as_table(replace(new, counts=recode(new.counts))))


@pytest.mark.parametrize(
    ("recode", "advice"),
    [(lambda x: x, ""), (lambda x: 2 - x, "2 − X"), (lambda x: x + 1, "X − 1")],
)
def test_a_bare_array_is_checked_by_its_allele_frequencies(recode, advice, cohort, cohort_model):
    said = predicted(cohort_model[0], recode(cohort.counts.to_numpy()))[1]
    assert f"pass {advice}" in said if advice else "frequencies" not in said


@pytest.mark.filterwarnings("ignore::dppflow.errors.DPPWarning")
def test_inbred_lines_in_another_coding_are_told(cohort):
    lines = replace(cohort, counts=2.0 * (cohort.counts > 0))
    model = DPP(1, lam=1e-3).fit(as_table(lines), cohort.Y)
    assert "pass 2 X − 2" in predicted(model, lines.counts / 2 + 1)[1]
    assert "frequencies" not in predicted(model, lines.counts)[1]


@pytest.mark.filterwarnings("ignore::dppflow.errors.DPPWarning")
@pytest.mark.parametrize("estimator", [DPPCV, DPPMap])
def test_a_saved_model_knows_its_alleles(estimator, cohort, cohort_vcf, write_vcf, tmp_path):
    model = estimator().fit(cohort_vcf, cohort.Y)
    assert model.coef_.any()
    model.save(tmp_path / "m.zarr")
    new = swapped(cohort, list(range(24)))
    path = write_vcf(tmp_path / "new.vcf", new.counts.index, list(new.records()))
    expected = np.asarray(model.predict(cohort_vcf))
    np.testing.assert_allclose(load(tmp_path / "m.zarr").predict(path), expected)
    assert main(["predict", f"{tmp_path}/m.zarr", str(path), "-o", f"{tmp_path}/p.csv"]) == 0
    np.testing.assert_allclose(read(tmp_path / "p.csv").values, expected)
