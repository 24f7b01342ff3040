"""Models in safetensors files."""

import torch

from tracenorm_torch.linalg.conversion import Device, as_device
from tracenorm_torch.model import LowRankLinear
from tracenorm_torch.storage import Format, PathLike, Record

MODEL = Format("model", version=1)


def save(model: LowRankLinear, path: PathLike) -> None:
    MODEL.write(path, model_record(model))


def load(path: PathLike, device: Device = None) -> LowRankLinear:
    """The model that `model.save` wrote, on the CPU unless `device` says otherwise. No code in the file is run."""
    with MODEL.read(path) as record:
        model = model_from(record)
    return model if device is None else model.to(as_device(device))


def model_record(model: LowRankLinear) -> Record:
    tensors = {"left": model.left, "right": model.right} | ({} if model.bias is None else {"bias": model.bias})
    fields = {
        "classes": model.classes,
        "has_bias": model.bias is not None,
        "link": model.link,
        "inputs": model.inputs,
        "fit_info": model.fit_info,
    }
    record = Record(tensors, fields)
    return record if model.encoder is None else record.including("encoder", model.encoder.to_record())


def model_from(record: Record) -> LowRankLinear:
    tensors, fields = record.tensors, record.fields
    parts = [tensors["left"], tensors["right"], *([tensors["bias"]] if fields["has_bias"] else [])]
    if not all(
        part.is_floating_point() and part.dtype == parts[0].dtype and torch.isfinite(part).all() for part in parts
    ):
        raise ValueError("its weights are not finite numbers of one type")
    bias = parts[2] if fields["has_bias"] else None
    model = LowRankLinear(parts[0], parts[1], bias, fields["classes"], link=fields["link"])
    model.inputs, model.fit_info = dict(fields["inputs"]), dict(fields["fit_info"])
    if (encoder := record.part("encoder")) is not None:
        from tracenorm_torch.features import encoder_from_record

        model.encoder = encoder_from_record(encoder)
    return model
