"""Files that another process wrote, in this release or an earlier one, still give their results."""

import shutil

import numpy as np
import pytest

import jaxkrig

from .write import HERE, PLACES, results, stations, study

FOLDERS = sorted(HERE.glob("v[0-9]*"))
FILES = [path for folder in FOLDERS for path in sorted(folder.glob("*.jk"))]


@pytest.mark.parametrize("path", FILES, ids=lambda path: f"{path.parent.name}-{path.stem}")
def test_a_saved_model_gives_its_results(path, tmp_path):
    own = path.with_suffix(".npz")  # of a model that was added to its folder later
    model, expected = (
        jaxkrig.load(path),
        np.load(own if own.exists() else path.parent / "expected.npz"),
    )
    model.save(tmp_path / "again")
    again = results(path.stem, jaxkrig.load(tmp_path / "again"))
    for name, values in results(path.stem, model).items():
        tolerance = 1e-4 if values.dtype == np.float32 else 1e-7
        assert np.isfinite(values).all()
        np.testing.assert_allclose(values, expected[f"{path.stem} {name}"], tolerance, tolerance)
        np.testing.assert_array_equal(values, again[name])


def test_a_first_model_keeps_its_gaussian_draws_and_its_intervals_at_an_empty_site():
    model, data = jaxkrig.load(HERE / "v1" / "hybrid.jk"), stations()["a"]
    expected = np.load(
        HERE / "v1" / "hybrid_more.npz"
    )  # as the last release of version 2 gave them
    filled = model.condition(data.where(data.site != "003")).fill()
    np.testing.assert_allclose(filled.upper, expected["upper"], 1e-7)
    np.testing.assert_allclose(model.sample(PLACES, 3), expected["draws"], 1e-7)


@pytest.mark.parametrize("folder", FOLDERS, ids=lambda folder: folder.name)
def test_a_checkpoint_resumes(folder, tmp_path):
    assert len(list(folder.glob("*.jk"))) >= 12
    path = shutil.copy(folder / "study.checkpoint", tmp_path)
    np.testing.assert_array_equal(study(path), np.load(folder / "expected.npz")["study"])
