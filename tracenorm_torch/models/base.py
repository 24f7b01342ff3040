"""What the fitted models share: their file, and a certificate that stays with the weights that it was proved for."""

import hashlib
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from tracenorm_torch.moved import upgrade_model
from tracenorm_torch.storage import Format, PathLike, Record

MODEL = Format("model", version=3)  # which may leave rows of `right` out: see packing.py
_CERTIFICATE = ("objective", "lower_bound", "gap", "converged", "probabilistic", "status")
_VALUES_PER_PIECE = 2**20  # widened at once, so that a digest takes little memory


class FittedModel(nn.Module):
    """A module that knows how it was fitted, and can be saved."""

    _certified_digest: str | None = None  # of the weights that the certificate in `fit_info` is about
    encoder: Any = None

    def __init__(self) -> None:
        super().__init__()
        self.inputs = {}
        self.fit_info = {}

    @property
    def inputs(self) -> dict[str, Any]:
        """What is known of the training file. The encoder that a training matrix carries becomes the model's."""
        return vars(self)["inputs"]

    @inputs.setter
    def inputs(self, inputs: dict[str, Any]) -> None:
        if "encoder" in inputs:
            self.encoder = inputs["encoder"]
        vars(self)["inputs"] = {name: value for name, value in inputs.items() if name != "encoder"}

    @property
    def fit_info(self) -> dict[str, Any]:
        """The fit's settings and certificate. Assigning a new certificate ties it to the present weights."""
        return vars(self)["fit_info"]

    @fit_info.setter
    def fit_info(self, info: dict[str, Any]) -> None:
        # Adding a note, as `fit_info |= ...` does, must not renew a certificate.
        if self._certified_digest is None or _certificate_in(info) != _certificate_in(self.fit_info):
            self._certified_digest = _digest(self._weights()) if _certificate_in(info) else None
        vars(self)["fit_info"] = info

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        upgrade_model(self)

    def save(self, path: PathLike) -> None:
        """Write the weights and every attribute to a safetensors file with a checksum, which `tn.load` reads.

        An existing file is replaced only by a complete new one. If the weights have changed since the fit, the file's
        `fit_info` lacks the certificate: objective, lower_bound, gap, converged, probabilistic and status.
        """
        try:
            record = self._checked_record()
        except ValueError as error:
            raise ValueError(f"cannot save the model in {path}: {error}") from error
        MODEL.write(path, record)

    def _checked_record(self) -> Record:
        """The file's contents. It refuses what loading would, so that no good file is replaced by an unreadable one."""
        raise NotImplementedError

    def _weights(self) -> Sequence[Tensor | None]:
        raise NotImplementedError


def valid_fit_info(model: FittedModel) -> dict[str, Any]:
    """A copy of the model's `fit_info`, without the certificate if the weights are no longer those of the fit."""
    is_stale = model._certified_digest is not None and model._certified_digest != _digest(model._weights())
    return {name: value for name, value in model.fit_info.items() if not (is_stale and name in _CERTIFICATE)}


@contextmanager
def keeping_certificate(model: FittedModel) -> Iterator[None]:
    """For an edit of the weights that changes neither loss nor penalty, such as flipping a pair of factors' signs."""
    info = valid_fit_info(model)
    model.fit_info = {}
    with torch.no_grad():
        yield
    model.fit_info = info


def _certificate_in(info: dict[str, Any]) -> dict[str, Any]:
    return {name: info[name] for name in _CERTIFICATE if name in info}


def _digest(weights: Sequence[Tensor | None]) -> str:
    """The same for the same values, on any device and in any type."""
    digest = hashlib.sha256(repr([None if part is None else tuple(part.shape) for part in weights]).encode())
    for part in weights:
        if part is not None and not part.is_meta:
            held = part.detach().cpu()
            values = (held.float() if held.dtype == torch.bfloat16 else held).numpy().ravel()
            for start in range(0, len(values), _VALUES_PER_PIECE):
                piece = values[start : start + _VALUES_PER_PIECE]
                is_nonzero = piece != 0  # most of a lasso's weights are 0, and a bit each is quicker to hash
                digest.update(np.packbits(is_nonzero).data)
                digest.update((piece if is_nonzero.all() else piece[is_nonzero]).astype(np.float64).data)
    return digest.hexdigest()
