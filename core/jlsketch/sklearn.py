"""A scikit-learn transformer. It needs the `sklearn` extra."""

import numbers
from typing import Any, Self

import numpy as np
import scipy.sparse
from numpy.typing import NDArray

from jlsketch._transform import make_transform

try:
    from sklearn.base import BaseEstimator, ClassNamePrefixFeaturesOutMixin, TransformerMixin
    from sklearn.utils import Tags, check_random_state
    from sklearn.utils.validation import check_is_fitted, validate_data
except ImportError as error:
    raise ImportError(
        "jlsketch.sklearn needs scikit-learn 1.6 or newer; "
        "install jlsketch with its `sklearn` extra, or run: pip install 'scikit-learn>=1.6'",
        name="sklearn",
    ) from error

__all__ = ["JLProjection"]

_SEED_BYTES = 16
_ACCEPTED: dict[str, Any] = {
    "accept_sparse": ("csr", "csc", "coo"),
    "dtype": (np.float64, np.float32),
}


class JLProjection(ClassNamePrefixFeaturesOutMixin, TransformerMixin, BaseEstimator):  # type: ignore[misc]
    """A random projection that keeps distances, and is stored as a seed in place of a matrix.

    `fit` takes only the number of features from its input, and whether that is sparse. The output
    is dense, and float32 for float32 input. With `method="auto"`, input that no sketch could
    shorten passes through unchanged.

    Parameters
    ----------
    eps : float, optional
        Relative error of a distance. 0.1 unless `output_dim` is given.
    delta : float
        The chance that one given distance misses `eps`.
    n_points : int, optional
        Makes `delta` cover every pair among this many points.
    output_dim : int, optional
        The number of output features, in place of `eps`.
    method : str
        The construction; see docs/methods.md.
    max_peakiness, hash : optional
        For `method="hashing"`.
    seed : int or str, optional
        Gives the same matrix as `jlsketch.make_transform` with this seed.
    random_state : int or RandomState, optional
        Used without a `seed`, by scikit-learn's conventions. An integer is the seed itself.

    Attributes
    ----------
    transform_ : jlsketch.Transform
        Has the achieved `eps`, the `guarantee`, and `distance` for intervals.
    spec_ : dict
        Rebuilds the matrix anywhere, or creates a collection that accepts these sketches.
    output_dim_, n_features_in_, feature_names_in_

    Examples
    --------
    >>> JLProjection(output_dim=128, seed=7).fit_transform(np.eye(3, 4096)).shape
    (3, 128)
    """

    def __init__(
        self,
        *,
        eps: float | None = None,
        delta: float = 0.001,
        n_points: int | None = None,
        output_dim: int | None = None,
        method: str = "auto",
        max_peakiness: float | None = None,
        hash: str | None = None,
        seed: int | str | None = None,
        random_state: int | np.random.RandomState | None = None,
    ) -> None:
        self.eps = eps
        self.delta = delta
        self.n_points = n_points
        self.output_dim = output_dim
        self.method = method
        self.max_peakiness = max_peakiness
        self.hash = hash
        self.seed = seed
        self.random_state = random_state

    def fit(self, X: Any, y: Any = None) -> Self:
        """Plan the transform for input like `X`, of shape (n_samples, n_features)."""
        X = validate_data(self, X, **_ACCEPTED)
        words = {name: getattr(self, name) for name in JLProjection._get_param_names()}
        del words["random_state"]
        self.transform_ = make_transform(
            **words | {"seed": self._seed()},
            input_dim=X.shape[1],
            input="sparse" if scipy.sparse.issparse(X) else "dense",
            dtype=X.dtype,
        )
        self.spec_ = self.transform_.spec
        self.output_dim_ = self._n_features_out = self.transform_.output_dim
        return self

    def transform(self, X: Any) -> NDArray[np.floating[Any]]:
        """Sketch each row: shape (n_samples, n_features) gives (n_samples, `output_dim_`)."""
        check_is_fitted(self)
        # `embed` finds NaN and infinity in its short output, which saves a pass over the input.
        checked = validate_data(self, X, reset=False, ensure_all_finite=False, **_ACCEPTED)
        try:
            return self.transform_.embed(checked)
        except ValueError:
            validate_data(self, X, reset=False, **_ACCEPTED)  # Callers expect its wording.
            raise

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        tags.transformer_tags.preserves_dtype = ["float64", "float32"]
        return tags

    def _seed(self) -> int | str:
        if self.seed is not None:
            return self.seed
        if isinstance(self.random_state, numbers.Integral):
            return int(self.random_state)
        return str(check_random_state(self.random_state).bytes(_SEED_BYTES).hex())
