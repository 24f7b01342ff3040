"""Encoders from the files and records that hold them."""

from tracenorm_torch.features.backbone import BackboneEncoder
from tracenorm_torch.features.base import ENCODER, ImageEncoder
from tracenorm_torch.features.codebook import DescriptorEncoder
from tracenorm_torch.features.fisher import FisherEncoder
from tracenorm_torch.features.tables.encoder import TableEncoder
from tracenorm_torch.runtime.devices import Device
from tracenorm_torch.storage import PathLike, Record

AnyEncoder = FisherEncoder | BackboneEncoder | DescriptorEncoder | TableEncoder


def load_encoder(path: PathLike, *, device: Device = None) -> AnyEncoder:
    """Read the encoder that `encoder.save` wrote at `path`, for `device` or the CPU. No code in the file is run.

    It is a ValueError if the file is damaged, holds no encoder or is of a newer format.
    """
    with ENCODER.read(path) as record:
        encoder = encoder_from_record(record)
    return encoder.to(device)


def encoder_from_record(record: Record) -> AnyEncoder:
    for kind in (FisherEncoder, BackboneEncoder, DescriptorEncoder, TableEncoder):
        if record.fields["kind"] == kind.kind:
            return kind.from_record(record)
    raise ValueError(f"its encoder is of an unknown kind, {record.fields['kind']!r}")


def image_encoder_in(record: Record) -> ImageEncoder:
    """The encoder nested in a larger record."""
    part = record.part("encoder")
    encoder = None if part is None else encoder_from_record(part)
    if not isinstance(encoder, ImageEncoder):
        raise ValueError("it holds no encoder of images")
    return encoder
