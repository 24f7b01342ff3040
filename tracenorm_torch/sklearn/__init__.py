"""scikit-learn estimators."""

from tracenorm_torch.moved import publish
from tracenorm_torch.sklearn.classifier import TraceNormClassifier
from tracenorm_torch.sklearn.cross_validated import TraceNormClassifierCV
from tracenorm_torch.sklearn.fisher import FisherVectorizer
from tracenorm_torch.sklearn.regressor import TraceNormRegressor
from tracenorm_torch.sklearn.tuned import TunedClassifier

__all__ = ["FisherVectorizer", "TraceNormClassifier", "TraceNormClassifierCV", "TraceNormRegressor", "TunedClassifier"]

publish(__name__)
