import numpy as np
import pytest

from distlearn.datasets import load_housing, load_spambase


@pytest.mark.parametrize(
    ("load", "shape"), [(load_spambase, (4601, 57)), (load_housing, (506, 13))]
)
def test_every_form_holds_the_same_values(load, shape):
    bunch, frames = load(), load(as_frame=True)
    assert bunch.data.shape == shape
    assert bunch.frame is None
    assert list(frames.data.columns) == bunch.feature_names
    np.testing.assert_array_equal(frames.frame, np.c_[load(return_X_y=True)])


def test_published_summaries():
    assert load_spambase().target.sum() == 1813
    assert load_spambase().data[:, -1].max() == 15841
    assert load_housing().target.mean() == pytest.approx(22.5328, abs=1e-4)
    assert "race" in load_housing().DESCR
