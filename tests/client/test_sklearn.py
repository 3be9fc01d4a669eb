import pickle
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
import scipy.sparse
from scipy.spatial.distance import pdist
from sklearn.base import clone
from sklearn.feature_extraction.text import HashingVectorizer
from sklearn.model_selection import GridSearchCV
from sklearn.neighbors import KNeighborsClassifier
from sklearn.pipeline import make_pipeline
from sklearn.utils.estimator_checks import check_estimator

import jlsketch
from jlsketch.sklearn import JLProjection

X = np.random.default_rng(0).normal(size=(40, 4096))


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.SkipTestWarning")
@pytest.mark.filterwarnings("ignore:Can't check dok sparse matrix")
@pytest.mark.parametrize("settings", [{}, {"method": "sparse", "output_dim": 32}], ids=str)
def test_it_passes_scikit_learn_s_own_checks(settings):
    # The checks' inputs are so short that `auto` leaves them alone, hence the second case.
    results = check_estimator(JLProjection(**settings))
    assert sum(result["status"] == "passed" for result in results) > 40


def test_with_n_points_it_keeps_every_distance():
    fitted = (JLProjection(eps=0.2, n_points=len(X), seed=seed) for seed in range(100))
    worst = [np.abs(pdist(one.fit_transform(X)) / pdist(X) - 1).max() for one in fitted]
    assert sum(error > 0.2 for error in worst) <= 2  # Three have a chance of 0.0002 at this delta.


def test_it_is_the_library_s_transform():
    projection = JLProjection(eps=0.2, n_points=len(X), random_state=7).fit(X)
    sketches = projection.transform(X)
    twin = jlsketch.make_transform(eps=0.2, n_points=len(X), input_dim=4096, seed=7)
    np.testing.assert_array_equal(sketches, twin.embed(X))
    np.testing.assert_array_equal(sketches, jlsketch.make_transform(**projection.spec_).embed(X))
    np.testing.assert_allclose(projection.transform(scipy.sparse.csr_array(X)), sketches, atol=1e-9)


def test_a_pickle_holds_a_seed_and_no_matrix():
    projection = JLProjection().fit(X)
    sketches, pickled = projection.transform(X), pickle.dumps(projection)
    assert len(pickled) < 2000
    np.testing.assert_array_equal(pickle.loads(pickled).transform(X), sketches)
    assert not np.allclose(clone(projection).fit_transform(X), sketches)


def test_frames_keep_their_index_and_get_named_columns():
    frame = pd.DataFrame(X.astype(np.float32), index=range(100, 140)).add_prefix("f")
    projection = JLProjection(output_dim=64, seed="x").set_output(transform="pandas")
    sketches = projection.fit_transform(frame)
    assert sketches.index.equals(frame.index)
    assert list(sketches) == [f"jlprojection{i}" for i in range(64)]
    assert set(sketches.dtypes) == {np.dtype(np.float32)}
    names = pickle.dumps(projection.feature_names_in_)
    assert len(pickle.dumps(projection)) < 2000 + len(names)


def test_it_can_be_tuned_in_a_pipeline_on_wide_sparse_text():
    random, topics = np.random.default_rng(0), np.arange(60) % 2
    texts = [" ".join(f"w{w}" for w in random.integers(60, size=40) + 40 * t) for t in topics]
    pipeline = make_pipeline(HashingVectorizer(), JLProjection(seed=1), KNeighborsClassifier(3))
    search = GridSearchCV(pipeline, {"jlprojection__eps": [0.1, 0.2]}, cv=2).fit(texts, topics)
    assert search.best_score_ > 0.95
    assert search.best_estimator_[1].spec_["method"] == "sparse"


def test_without_scikit_learn_the_import_says_what_to_install():
    script = "import sys; sys.modules['sklearn'] = None; import jlsketch.sklearn"
    result = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert "`sklearn` extra" in result.stderr.splitlines()[-1]
