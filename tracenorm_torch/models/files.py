"""Models in safetensors files."""

from tracenorm_torch.linalg.operators.conversion import Device, as_device
from tracenorm_torch.models.linear import LinearModel
from tracenorm_torch.models.low_rank import LowRankLinear
from tracenorm_torch.storage import Format, PathLike, Record
from tracenorm_torch.targets import Label

MODEL = Format("model", version=1)


def save(model: LowRankLinear | LinearModel, path: PathLike) -> None:
    stored, kind = (model.as_low_rank(), {"type": "linear"}) if isinstance(model, LinearModel) else (model, {})
    _check_usable(stored, f"cannot save the model in {path}: ")
    record = model_record(stored)
    MODEL.write(path, Record(record.tensors, {**record.fields, **kind}))


def load(path: PathLike, *, device: Device = None) -> LowRankLinear | LinearModel:
    """The model that `model.save` wrote, on the CPU unless `device` says otherwise. No code in the file is run."""
    place = as_device("cpu" if device is None else device)
    with MODEL.read(path) as record:
        stored = model_from(record)
        model = LinearModel.from_low_rank(stored) if record.fields.get("type") == "linear" else stored
    return model.to(place)


def load_low_rank(path: PathLike, device: Device = None) -> LowRankLinear:
    """Any saved model, with a score for each class or target."""
    model = load(path, device=device)
    return model.as_low_rank() if isinstance(model, LinearModel) else model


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
    bias = tensors["bias"] if fields["has_bias"] else None
    model = LowRankLinear(tensors["left"], tensors["right"], bias, fields["classes"], link=fields["link"])
    model.inputs, model.fit_info = dict(fields["inputs"]), dict(fields["fit_info"])
    _check_usable(model)
    if (encoder := record.part("encoder")) is not None:
        from tracenorm_torch.features.encoder_file import encoder_from_record

        model.encoder = encoder_from_record(encoder)
    return model


def _check_usable(model: LowRankLinear, context: str = "") -> None:
    """Saving refuses whatever loading would, so that a good file is never replaced by one that cannot be read."""
    if not all(part.isfinite().all() for part in model.parameters()):
        raise ValueError(f"{context}its weights hold NaN or infinity")
    classes = model.classes
    if classes is not None and not (len(classes) == model.out_features and all(isinstance(c, Label) for c in classes)):
        raise ValueError(f"{context}its classes must be {model.out_features} numbers or strings")
