"""The Fisher encoder as a transformer."""

import math
import os
from collections.abc import Collection
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from PIL.Image import Image
from scipy.sparse import issparse
from sklearn.base import BaseEstimator, ClassNamePrefixFeaturesOutMixin, TransformerMixin
from sklearn.utils import Tags
from sklearn.utils.validation import check_is_fitted, validate_data

from tracenorm_torch.checks import warn_at_caller
from tracenorm_torch.features import FisherEncoder
from tracenorm_torch.runtime.devices import Device
from tracenorm_torch.sklearn.base import seed_of


@dataclass(kw_only=True, repr=False, eq=False)
class FisherVectorizer(ClassNamePrefixFeaturesOutMixin, TransformerMixin, BaseEstimator):
    """Images to Fisher vectors in float32, by `tn.features.FisherEncoder`.

    X is a list of paths, Pillow images or arrays, a stack of images, or a table with one flattened image a row.

    `components`, `descriptor_dim`, `color`, `pyramid`, `positions`, `image_size`, `cell`, `stride`, `scales` and
    `power` are as in `tn.features.FisherEncoder.fit`. One that is left at None is chosen from the images' size and
    colour, and `encoder_.settings` shows the outcome.

    Parameters
    ----------
    image_shape : tuple of int, default=None
        (height, width) or (height, width, channels) of a table's rows. They are grey squares by default.
    batched : bool, default=False
        Images are encoded one by one, so that a vector does not depend on its neighbours. True is faster, above all
        on a GPU, but then rounding does.
    device : str or torch.device, default=None
        Where to work. By default the CPU, or where a tensor of images is.
    random_state : int, RandomState or None, default=0
        Picks the sample and the mixtures' start. None draws afresh.
    verbose : bool, default=False
        Whether to show a progress line.

    Attributes
    ----------
    encoder_ : tn.features.FisherEncoder
        The fitted encoder.
    pixel_range_ : tuple of float, or None
        The values of black and white in a NumPy stack or a table: 0 and 255 for bytes, 0 and 1 if those hold the
        training pixels, and else their least and greatest. None if `fit` saw another kind of input.
    n_features_in_ : int
        The length of a row, if X was a table.
    feature_names_in_ : ndarray of str
        The columns' names, if X had any.

    Examples
    --------
    >>> import tracenorm_torch as tn
    >>> from sklearn.datasets import load_digits
    >>> X = load_digits().data[:20]
    >>> vectorizer = tn.sklearn.FisherVectorizer(components=2, descriptor_dim=4, image_size=8, scales=1).fit(X)
    >>> vectorizer.transform(X).shape == (20, vectorizer.encoder_.dim)
    True
    """

    image_shape: tuple[int, ...] | None = None
    components: int | None = None
    descriptor_dim: int | None = None
    color: bool | None = None
    pyramid: str | None = None
    positions: bool | None = None
    image_size: int | None = None
    cell: int | None = None
    stride: int | None = None
    scales: int | None = None
    power: float | None = None
    batched: bool = False
    device: Device = None
    random_state: Any = 0
    verbose: bool = False

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.three_d_array = tags.input_tags.sparse = True
        tags.transformer_tags.preserves_dtype = ["float32"]
        return tags

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "encoder_")

    def fit(self, X: Any, y: Any = None) -> Self:
        """Learn the PCA and the mixtures from a sample of the images. y is ignored."""
        images, settings = self._unflattened(X, reset=True), self.get_params(deep=False)
        del settings["image_shape"], settings["batched"], settings["verbose"]
        self.pixel_range_ = _pixel_range(images) if _is_stack(images) and images.size else None
        self.encoder_ = FisherEncoder.fit(self._scaled(images), seed=seed_of(settings.pop("random_state")), **settings)
        self._n_features_out = self.encoder_.dim
        return self

    def transform(self, X: Any) -> np.ndarray:
        """One vector of unit length for each image, (n, encoder_.dim)."""
        check_is_fitted(self)
        images = self._scaled(self._unflattened(X, reset=False))
        encoder = self.encoder_ if self.batched else _OneByOne(self.encoder_.settings, self.encoder_.codebooks)
        return encoder.encode(images, progress=bool(self.verbose)).cpu().numpy()

    def _unflattened(self, X: Any, reset: bool) -> Any:
        if _holds_images(X):
            for name in ("n_features_in_", "feature_names_in_") if reset else ():
                self.__dict__.pop(name, None)
            return X
        rows = validate_data(self, X, reset=reset, accept_sparse="csr")
        shape = _guessed_shape(rows.shape[1], reset) if self.image_shape is None else tuple(self.image_shape)
        if len(shape) not in (2, 3) or math.prod(shape) != rows.shape[1]:
            raise ValueError(f"image_shape={shape} is not the shape of an image of {rows.shape[1]} values")
        return (rows.toarray() if issparse(rows) else rows).reshape(-1, *(*shape, 1)[:3])

    def _scaled(self, images: Any) -> Any:
        if self.pixel_range_ is None or not _is_stack(images):
            return images
        black, white = self.pixel_range_
        if images.dtype == np.uint8 and (black, white) == (0, 255):
            return images
        return ((images - black) / (white - black or 1)).clip(0, 1)


class _OneByOne(FisherEncoder):
    def batch_size(self, height: int, width: int) -> int:
        return 1


def _holds_images(X: Any) -> bool:
    """Whether X is images as the encoder takes them, and not a table."""
    if isinstance(X, str | os.PathLike):
        return True
    if getattr(X, "ndim", 1) != 1:
        return X.ndim > 2
    first: Any = next(iter(X), None) if isinstance(X, Collection) else None
    return isinstance(first, str | os.PathLike | Image) or np.ndim(first) >= 2


def _is_stack(images: Any) -> bool:
    return isinstance(images, np.ndarray) and images.dtype.kind in "biuf"


def _guessed_shape(width: int, warn: bool) -> tuple[int, int]:
    if (side := math.isqrt(width)) ** 2 == width:
        return side, side
    if warn:
        message = f"rows of {width} values are no square images, and are read as one line of pixels: set image_shape"
        warn_at_caller(message, UserWarning)
    return 1, width


def _pixel_range(images: np.ndarray) -> tuple[float, float]:
    low, high = float(images.min()), float(images.max())
    if not math.isfinite(high - low):
        raise ValueError("the images hold NaN or infinity")
    return (0.0, 255.0) if images.dtype == np.uint8 else (0.0, 1.0) if low >= 0 and high <= 1 else (low, high)
