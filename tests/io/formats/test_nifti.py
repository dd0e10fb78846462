import nibabel
import numpy as np
import pandas as pd
import pytest

from dppflow import DPP, DataError, DPPWarning, read
from dppflow.cli import main
from dppflow.io.images.writing import write_images
from dppflow.io.problem import read_problem

RNG, N = np.random.default_rng(0), 12
AFFINE = np.array([[-2.0, 0, 0, 90], [0, 2, 0, -126], [0, 0, 3, -72], [0, 0, 0, 1]])
VOLUMES = RNG.normal(size=(5, 6, 4, N)).astype(np.float32)
MASK = RNG.random((5, 6, 4)) > 0.4
SHUFFLE = RNG.permutation(N)


def saved(path, values, affine=AFFINE):
    path.parent.mkdir(parents=True, exist_ok=True)
    nibabel.save(nibabel.Nifti1Image(values, affine), path)
    return path


def subjects(folder, name):
    return [saved(folder / name.format(at + 1), VOLUMES[..., at]) for at in range(N)]


def table_of(ids):
    return pd.DataFrame(np.eye(N, 2), pd.Index(ids, name="participant_id")).iloc[SHUFFLE]


@pytest.mark.parametrize("form", ["nii", "nii.gz", "lazy", "object", "objects", "files"])
@pytest.mark.parametrize("masked", [False, True])
def test_voxels_keep_their_values_and_places(form, masked, tmp_path, monkeypatch, numbers):
    source = saved(tmp_path / ("t.nii.gz" if form == "nii.gz" else "t.nii"), VOLUMES)
    if form == "lazy":
        monkeypatch.setattr("dppflow.io.formats.nifti.BLOCK_CELLS", 300)
    elif form == "object":
        source = nibabel.load(source)
    elif form == "objects":
        source = nibabel.four_to_three(nibabel.load(source))
    elif form == "files":
        source = subjects(tmp_path, "s{}.nii.gz")
    table = read(source, mask=saved(tmp_path / "m.nii.gz", MASK * np.uint8(1)) if masked else None)
    inside = MASK | (not masked)
    assert table.lazy == (form == "lazy")
    np.testing.assert_array_equal(numbers(table), VOLUMES[inside].T)
    places = nibabel.affines.apply_affine(AFFINE, np.argwhere(inside))
    np.testing.assert_array_equal(table.space.coordinates, places)


@pytest.mark.parametrize("cells", [300, 10**6])
def test_each_file_has_its_own_scale(cells, tmp_path, monkeypatch, numbers):
    monkeypatch.setattr("dppflow.io.formats.nifti.BLOCK_CELLS", cells)
    paths = [tmp_path / f"s{at}.nii" for at in range(N)]
    for at, path in enumerate(paths):
        nibabel.Nifti1Image(VOLUMES[..., at] * (at + 1), AFFINE, dtype=np.int16).to_filename(path)
    expected = [nibabel.load(path).get_fdata().ravel() for path in paths]
    np.testing.assert_allclose(numbers(read(paths)), expected, atol=1e-5)


@pytest.mark.parametrize(
    ("name", "pattern", "spell"),
    [
        ("sub-{0:02}/anat/sub-{0:02}_GM.nii.gz", "**/*_GM.nii.gz", "sub-{:02}".format),
        ("sub-{0:02}/anat/sub-{0:02}_GM.nii.gz", "sub-*/anat/*", int),
        ("{:03}/stats/con_0001.nii", "*/stats/con_0001.nii", int),
        ("subj{}_FA.nii.gz", "subj*", int),
        ("smwc1S{:02}.nii", "smwc1*", "S{:02}".format),
        ("pair{}.img", "pair*", "pair{}".format),
    ],
)
def test_subjects_are_found_in_the_names_of_files(name, pattern, spell, tmp_path, numbers):
    subjects(tmp_path, name)
    X = table_of([spell(at + 1) for at in range(N)])
    problem = read_problem(X, read(tmp_path / pattern, mask=MASK))
    np.testing.assert_array_equal(numbers(problem.Y), VOLUMES[MASK].T[SHUFFLE])
    assert problem.notes == ()


def test_a_column_of_paths_has_the_ids_of_its_table(tmp_path):
    paths = pd.Series(subjects(tmp_path, "scan{}.nii"), list("abcdefghijkl"))
    problem = read_problem(table_of(paths.index), paths)
    np.testing.assert_array_equal(problem.Y.values, VOLUMES.reshape(-1, N).T[SHUFFLE])
    with pytest.raises(DataError, match=r"no sample in common.*--y-no-ids"):
        read_problem(table_of(paths.index), list(paths))


def test_files_without_ids_to_match_are_paired_in_an_order_that_is_told(tmp_path):
    subjects(tmp_path, "s{}.nii")
    pd.DataFrame(np.eye(N, 2), columns=["a", "b"]).to_csv(tmp_path / "x.csv")
    for X, told in ((np.eye(N, 2), "'s1', 's2', 's3'"), (tmp_path / "x.csv", "the order given")):
        problem = read_problem(X, tmp_path.glob("s*.nii"), join="inner")
        np.testing.assert_array_equal(problem.Y.values, VOLUMES.reshape(-1, N).T)
        assert told in problem.notes[0]


def test_images_and_masks_must_share_a_grid(tmp_path):
    paths = subjects(tmp_path, "s{}.nii")
    shifted = AFFINE + np.eye(4, k=3)
    for mask, message in [
        (saved(tmp_path / "m.nii", MASK * 1.0, shifted), "up to 1 mm away"),
        (MASK[:4], "must be one volume"),
        (MASK * 0, "0 everywhere"),
        (paths[0], "among the images"),
    ]:
        with pytest.raises(DataError, match=message):
            read(paths, mask=mask)
    assert "threshold it" in read(paths, mask=RNG.random(MASK.shape)).notes[0]
    for values, affine in ((VOLUMES[..., 0], shifted), (VOLUMES[:4, ..., 0], AFFINE)):
        with pytest.raises(DataError, match=r"not on one grid: .*odd\.nii differs"):
            read([*paths, saved(tmp_path / "odd.nii", values, affine)])


@pytest.mark.parametrize("role", ["images", "mask"])
@pytest.mark.parametrize("suffix", [".nii.gz", ".mgz"])
def test_a_compressed_file_whose_checksum_fails_is_refused(role, suffix, tmp_path):
    values = {"images": VOLUMES, "mask": VOLUMES[..., 0]}
    paths = {key: saved(tmp_path / f"{key}{suffix}", each) for key, each in values.items()}
    damaged = bytearray(paths[role].read_bytes())
    damaged[-6] ^= 1
    paths[role].write_bytes(damaged)
    with pytest.raises(DataError, match="Cannot read"):
        read(paths["images"], mask=paths["mask"])


@pytest.mark.parametrize("kind", ["analyze", "spm", "nifti without codes"])
def test_left_and_right_are_never_guessed_in_silence(kind, tmp_path):
    path = tmp_path / "t.img"
    if kind == "nifti without codes":
        nibabel.Nifti1Pair(VOLUMES, None).to_filename(path)
    else:
        image = nibabel.Spm2AnalyzeImage if kind == "spm" else nibabel.AnalyzeImage
        image(VOLUMES, AFFINE).to_filename(path)
    table = read(path)
    assert any("left and right" in note for note in table.notes) == (kind != "spm")
    if kind != "spm":
        with pytest.warns(DPPWarning, match="left and right"):
            write_images(table.space, table.values.T, tmp_path / "out.nii", overwrite=False)
        again = read(tmp_path / "out.nii")
        assert again.notes == table.notes
        np.testing.assert_array_equal(again.space.affine, table.space.affine)


@pytest.mark.filterwarnings("ignore::dppflow.errors.DPPWarning")
def test_images_go_through_the_commands_and_come_back_as_images(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    X = pd.DataFrame(RNG.normal(size=(N, 2)), [f"s{at}" for at in range(N)], ["a", "b"])
    volumes = VOLUMES + 20 * np.multiply.outer(RNG.normal(size=MASK.shape), X["a"].to_numpy())
    files = sorted(str(saved(tmp_path / f"s{at}.nii", volumes[..., at])) for at in range(N))
    X.to_csv("x.csv")
    saved(tmp_path / "mask.nii", MASK * 1.0)
    assert (
        main(["fit", "x.csv", *files, "--y-mask", "mask.nii", "--rank", "1", "-o", "m.zarr"]) == 0
    )
    assert main(["predict", "m.zarr", "x.csv", "-o", "p.nii.gz"]) == 0
    image = nibabel.load("p.nii.gz")
    np.testing.assert_array_equal(image.affine, AFFINE)
    assert np.corrcoef(image.get_fdata()[MASK].ravel(), volumes[MASK].ravel())[0, 1] > 0.98
    assert not image.get_fdata()[~MASK].any()


@pytest.mark.filterwarnings("ignore::dppflow.errors.DPPWarning")
def test_voxels_as_predictors_are_found_under_any_mask():
    image = nibabel.Nifti1Image(VOLUMES, AFFINE)
    model = DPP(1, lam=1e-3, sigma=0.01).fit(read(image, mask=MASK), VOLUMES[MASK][:1].T * [5, 7])
    assert model.coef_.any()
    np.testing.assert_allclose(model.predict(image), model.predict(VOLUMES[MASK].T))
    with pytest.raises(DataError, match="not on the grid of the model"):
        model.predict(nibabel.Nifti1Image(VOLUMES, AFFINE + np.eye(4, k=3)))
