"""From users' files to matrices and labels: tables, svmlight, arrays, and features saved by other programs."""

from tracenorm_torch.io.dataset import Dataset
from tracenorm_torch.io.reading import read_data
from tracenorm_torch.moved import publish

__all__ = ["Dataset", "read_data"]

publish(__name__)
