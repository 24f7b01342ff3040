"""From users' files to matrices and labels: tables, svmlight, arrays, and features saved by other programs."""

from tracenorm_torch.io.dataset import Dataset
from tracenorm_torch.io.reading import read_data

__all__ = ["Dataset", "read_data"]
