"""From images, local descriptors and tables to feature matrices."""

from tracenorm_torch.features.backbone import BackboneEncoder
from tracenorm_torch.features.codebook import DescriptorEncoder
from tracenorm_torch.features.encoder_file import load_encoder
from tracenorm_torch.features.fisher import FisherEncoder
from tracenorm_torch.features.folder import FeatureFolder
from tracenorm_torch.features.gradients import fisher_vectors
from tracenorm_torch.features.mixture import GaussianMixture
from tracenorm_torch.features.tables.encoder import TableEncoder
from tracenorm_torch.features.writing import write_features
from tracenorm_torch.moved import publish

__all__ = [
    "BackboneEncoder",
    "DescriptorEncoder",
    "FeatureFolder",
    "FisherEncoder",
    "GaussianMixture",
    "TableEncoder",
    "fisher_vectors",
    "load_encoder",
    "write_features",
]

publish(__name__)
