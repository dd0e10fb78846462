import numpy as np
import pytest

from dppflow import DataError
from dppflow.calcium.movies.frame_lists import in_words, listed_frames, parse_frames

BAD = np.isin(np.arange(100), [0, 30, 31, 32, 99])


@pytest.mark.parametrize("given", [[99, 0, 30, 31, 32], {0, 30, 31, 32, 99}, BAD])
def test_numbers_or_truth_values(given):
    np.testing.assert_array_equal(listed_frames(given, 100), BAD)


@pytest.mark.parametrize("given", [[100], [-1], [1.5], [np.nan], "3", BAD[:-1], [[1], [2, 3]]])
def test_other_lists_are_refused(given):
    with pytest.raises(DataError, match="bad_frames"):
        listed_frames(given, 100)


def test_text_and_files(tmp_path):
    assert in_words(BAD) == "0, 30-32, 99"
    np.save(tmp_path / "bad.npy", np.flatnonzero(BAD))
    np.savetxt(tmp_path / "saved.txt", np.flatnonzero(BAD))
    (tmp_path / "typed.txt").write_text("# laser on\r\n0\r\n30-32\r\n99\r\n", "utf-16")
    for given in ("0, 30-32, 99", *tmp_path.iterdir()):
        np.testing.assert_array_equal(parse_frames(str(given), 100), BAD)


@pytest.mark.parametrize(("text", "message"), [("5-3", "'5-3'"), ("90-100", "0 to 99")])
def test_bad_ranges_are_refused(text, message):
    with pytest.raises(DataError, match=message):
        parse_frames(text, 100)
