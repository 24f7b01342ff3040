import numpy as np
import pytest
from PIL import Image
from sklearn.datasets import load_digits
from sklearn.pipeline import make_pipeline

from tracenorm_torch.features import FisherEncoder
from tracenorm_torch.sklearn import FisherVectorizer, TraceNormClassifier

SMALL = {"components": 2, "descriptor_dim": 8, "image_size": 16, "scales": 1}
IMAGES = np.random.default_rng(0).integers(256, size=(6, 12, 16, 3), dtype=np.uint8)


def test_stacks_lists_files_and_flat_rows_give_the_encoders_own_vectors(tmp_path):
    expected, paths = FisherEncoder.fit(IMAGES, **SMALL).encode(IMAGES), [tmp_path / f"{i}.png" for i in range(6)]
    for image, path in zip(IMAGES, paths, strict=True):
        Image.fromarray(image).save(path)
    vectorizer = FisherVectorizer(image_shape=(12, 16, 3), batched=True, **SMALL)
    for images in (IMAGES.reshape(6, -1), IMAGES / 255, list(IMAGES), paths, np.array(list(map(str, paths)))):
        assert np.allclose(vectorizer.fit_transform(images), expected, atol=1e-6)


def test_a_pipeline_learns_the_digits_from_their_flat_rows():
    X, y = load_digits(n_class=3, return_X_y=True)
    pipeline = make_pipeline(FisherVectorizer(**SMALL), TraceNormClassifier()).fit(X[:60], y[:60])
    assert pipeline[0].pixel_range_ == (0, 16) and pipeline.score(X[60:120], y[60:120]) > 0.8


def test_rows_of_an_unknown_shape_are_not_read_in_silence():
    rows = IMAGES[..., 0].reshape(6, -1)
    with pytest.warns(UserWarning, match="set image_shape"):
        FisherVectorizer(**SMALL).fit(rows)
    with pytest.raises(ValueError, match="not the shape of an image of 192 values"):
        FisherVectorizer(image_shape=(12, 12)).fit(rows)
