import numpy as np
import pandas as pd
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st

from dppflow import DataError, read
from dppflow.io.layouts.delimited import read_text, text_frame
from dppflow.io.options import Options
from dppflow.io.writing import write_array

PIECES = [*",,,;\t \n\n\n\r\"'#\\|.-e%\0é", "1", "0", "2.5", "1,234", "NA", "id", "a", "IID", "inf"]
PIECES += ["sep=", "Total", "\ufeff", "\xa0", "007", "9" * 40, '""', "\x0c", "\u2028"]
TABLE = 'Title\n\n"sample",a,b\nS1,1.5,NA\n"S 2",-2,3e4\nS3,0,1\nTotal,1,2\n'


@pytest.fixture(scope="module")
def path(tmp_path_factory):
    return tmp_path_factory.mktemp("properties") / "t.csv"


def read_or_refuse(path, content):
    """Call the readers bare: ``read`` would turn a fault of theirs into a DataError too."""
    path.write_bytes(content)
    for reader in (read_text, text_frame):
        try:
            result = reader(str(path), "the file", Options())
        except DataError as error:
            assert "the file" in str(error)
            continue
        if reader is read_text:
            assert not np.isinf(result.values).any()
            for labels, length in zip(result.labels, result.values.shape, strict=True):
                assert labels is None or len(labels) == length


def test_no_soup_of_separators_ends_in_a_traceback(path):
    rng = np.random.default_rng(0)
    for _ in range(1000):
        pieces = rng.integers(len(PIECES), size=rng.integers(1, 30))
        read_or_refuse(path, "".join(PIECES[at] for at in pieces).encode())


def test_no_damage_to_a_table_ends_in_a_traceback(path):
    rng = np.random.default_rng(1)
    for _ in range(600):
        text = TABLE
        for at in rng.integers(len(TABLE), size=rng.integers(1, 4)):
            text = text[:at] + PIECES[rng.integers(len(PIECES))] + text[at + rng.integers(6) :]
        read_or_refuse(path, text.encode())


@given(st.binary(max_size=200))
@example(b'(1)|"\n(1)"007,\nFID')
@example(b"39\t\n\t\x0c\n\r\t27\t41\n28\t\x0c\t28\n41\t\t\t40")
def test_no_bytes_end_in_a_traceback(path, content):
    read_or_refuse(path, content)


@pytest.mark.parametrize("piece", ['"', '" ', "1", "1,", " ", "'", "1 ", '\\"', '"\n', "#\n"])
def test_long_runs_do_not_hang(path, piece):
    path.write_text(f"a,b\n{piece * 50_001}x\n1,2\n")
    try:
        assert read(path).shape[1] > 0
    except DataError as error:
        assert "t.csv" in str(error)


@settings(max_examples=150)
@given(
    shape=st.tuples(st.integers(1, 30), st.sampled_from([1, 2, 3, 7, 60])),
    kind=st.sampled_from(["genotypes", "counts", "floats"]),
    gaps=st.sampled_from([0, 0.1, 0.6]),
    marks=st.sampled_from([",.", ";,", "\t.", "\t,", " ."]),
    gap=st.sampled_from(["", "NA", "NaN"]),
    corner=st.sampled_from(["sample", None, "Proband"]),
    seed=st.integers(0, 999),
)
def test_whatever_pandas_writes_reads_back(path, same, shape, kind, gaps, marks, gap, corner, seed):
    rng = np.random.default_rng(seed)
    values = {
        "genotypes": rng.integers(3, size=shape),
        "counts": rng.poisson(500, shape),
        "floats": rng.normal(size=shape) * 10.0 ** rng.integers(-9, 9, shape),
    }[kind]
    frame = pd.DataFrame(values).add_prefix("g").add_prefix("s", axis=0).rename_axis(corner)
    frame = frame.mask(rng.random(shape) < gaps)
    frame.to_csv(path, sep=marks[0], decimal=marks[1], na_rep=gap or "NA" * (marks[0] == " "))
    same(read(path), frame)


LABEL = st.one_of(
    st.sampled_from(
        ["=1+1", "'=1", "@a", "-x", "-1", "+", "007", "NA", "1.5", "Total", "#a", "id"]
    ),
    st.text("ab1,;|\"'=#-\\. \n\té", min_size=1, max_size=5).filter(
        lambda text: text == text.strip()
    ),
)


@settings(max_examples=200)
@given(st.lists(LABEL, min_size=1, max_size=4), st.lists(LABEL, min_size=1, max_size=4))
def test_our_own_output_reads_back_with_its_labels(path, same, samples, columns):
    values = np.random.default_rng(0).normal(size=(len(samples), len(columns)))
    frame = pd.DataFrame(values, samples, columns)
    write_array(frame, path, overwrite=True)
    same(read(path), frame)
