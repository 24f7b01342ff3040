"""Models from the files and records that hold them."""

from tracenorm_torch.models.base import MODEL
from tracenorm_torch.models.linear import LinearModel
from tracenorm_torch.models.low_rank import LowRankLinear, check_usable
from tracenorm_torch.models.packing import right_factor
from tracenorm_torch.models.settings import settings_from, settings_in
from tracenorm_torch.moved import upgrade_model_fields
from tracenorm_torch.runtime.devices import Device, as_device
from tracenorm_torch.storage import PathLike, Record


def load(path: PathLike, *, device: Device = None) -> LowRankLinear | LinearModel:
    """Read a model that `model.save` or a command wrote. No code in the file is run.

    Args:
        path: The model's safetensors file, from this release or an earlier one.
        device: Where to put the weights. By default the CPU.

    Returns:
        A `LowRankLinear`, or a `LinearModel` if that is what was saved.

    Raises:
        ValueError: If the file is damaged, holds no model or is of a newer format, or there is no such device.
        OSError: If the file cannot be opened.

    Examples:
        >>> import tempfile
        >>> import tracenorm_torch as tn
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     tn.LowRankLinear.from_sizes(20, 5, rank=2).save(f"{folder}/model.safetensors")
        ...     tn.load(f"{folder}/model.safetensors")
        LowRankLinear(in_features=20, out_features=5, rank=2, bias=True)
    """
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
    """The model as a part of a larger file, such as a checkpoint."""
    return model._record()


def model_from(record: Record) -> LowRankLinear:
    """The inverse of `model_record`."""
    tensors, fields = record.tensors, upgrade_model_fields(record.fields)
    bias = tensors["bias"] if fields["has_bias"] else None
    model = LowRankLinear(tensors["left"], right_factor(record), bias, fields["classes"], link=fields["link"])
    model.inputs = dict(fields["inputs"])
    model.fit_info = dict(fields["fit_info"])
    model.temperature = fields["temperature"]
    model.thresholds = fields["thresholds"]
    model.score_quantiles = fields["score_quantiles"]
    if (settings := record.part("settings")) is not None:
        model.settings = settings_from(settings, tensors["left"])
    else:
        model.settings = settings_in(model.fit_info, model.classes is not None)
    check_usable(model)
    if (encoder := record.part("encoder")) is not None:
        from tracenorm_torch.features.encoder_file import encoder_from_record

        model.encoder = encoder_from_record(encoder)
    return model
