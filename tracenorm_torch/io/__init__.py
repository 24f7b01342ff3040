"""From users' files to matrices and labels."""

from tracenorm_torch.io.dataset import Dataset
from tracenorm_torch.io.reading import read_data

__all__ = ["Dataset", "read_data"]
