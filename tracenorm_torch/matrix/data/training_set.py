"""Examples made ready for any number of fits."""

from dataclasses import replace
from typing import Any, Self

import torch
from torch import Tensor

from tracenorm_torch.checks import check_number
from tracenorm_torch.linalg.decompositions.covariance import Spectrum
from tracenorm_torch.linalg.operators.centered import column_moments
from tracenorm_torch.linalg.operators.factored import Factored
from tracenorm_torch.matrix.data.examples import Examples
from tracenorm_torch.matrix.data.feature_map import FeatureMap, has_dominant_columns
from tracenorm_torch.matrix.data.fingerprint import Fingerprint
from tracenorm_torch.matrix.data.precision import is_far_from_zero
from tracenorm_torch.matrix.data.task import Task
from tracenorm_torch.matrix.risk.base import Point
from tracenorm_torch.matrix.risk.examples import ExampleRisk
from tracenorm_torch.models.low_rank import LowRankLinear
from tracenorm_torch.runtime.summation import PIECE_ROWS
from tracenorm_torch.targets import normalized

_WILD = 100  # times the mean square of every other column


class TrainingSet(Task):
    """The risk on mapped features, and the way between its points and the user's models."""

    risk: ExampleRisk

    def __init__(self, examples: Examples, feature_map: FeatureMap) -> None:
        self.examples, self.feature_map = examples, feature_map
        risk = ExampleRisk(
            feature_map.apply(examples.matrix),
            examples.targets,
            normalized(examples.weights, examples.matrix.processes),
            examples.loss,
            examples.outputs,
            feature_map.is_centred,
            examples.budget,
            feature_map.column_squares(),
        )
        settings = {
            "loss": repr(examples.loss),
            "intercept": feature_map.is_centred,
            "standardize": feature_map.scale is not None,
            "whiten": feature_map.whiten,
        }
        super().__init__(risk, settings, examples.model_dtype)
        self.whitening, self.is_rounded = feature_map.whitening, examples.unrounded is not None
        self.spectrum = feature_map.spectrum if feature_map.whiten else None

    @classmethod
    def prepare(
        cls,
        examples: Examples,
        *,
        intercept: bool = True,
        standardize: bool | None = False,  # None: if some columns would dominate
        whiten: float = 0.0,
        spectrum: Spectrum | None = None,
    ) -> Self:
        """Measure the features. `spectrum` is a checkpoint's, which spares measuring it again."""
        matrix = examples.matrix
        whiten = check_number("whiten", whiten, least=0)
        matrix.processes.check_same({"intercept": intercept, "standardize": standardize, "whiten": whiten})
        moments = column_moments(matrix, normalized(examples.weights, matrix.processes).to(matrix.device, matrix.dtype))
        if standardize is None:
            is_scaled = getattr(examples.inputs.get("encoder"), "is_scaled", False)
            standardize = matrix.processes.agree(has_dominant_columns(moments) and not is_scaled)
        scale = moments.unit_scale() if standardize else None
        feature_map, units = FeatureMap(moments, intercept, scale), 1 if scale is None else scale
        is_far = not intercept and is_far_from_zero(moments.mean * units, moments.variance.sqrt() * units)
        if is_far and examples.allows_float64():
            options: dict[str, Any] = {"standardize": standardize, "whiten": whiten, "spectrum": spectrum}
            return cls.prepare(examples.to_float64(), intercept=False, **options)
        plain = cls(examples, feature_map)
        return plain.with_whitening(whiten, spectrum) if whiten else plain

    def with_weights(self, weights: Tensor) -> Self:
        """The same settings for the same rows under other weights, such as 0 for those held out. X is shared."""
        options = {name: self.settings[name] for name in ("intercept", "standardize", "whiten")}
        return self.prepare(replace(self.examples.for_trials(), weights=weights), **options)

    def with_whitening(self, whiten: float, stored: Spectrum | None = None) -> Self:
        """The same with another `whiten`. The covariance is measured once for them all, or comes from a checkpoint."""
        spectrum = self.feature_map.spectrum
        if stored is not None and len(stored.vectors) == self.risk.shape[0]:
            spectrum = stored.to(self.risk.device, self.risk.dtype)
        if whiten and spectrum is None:
            spectrum = self.feature_map.measure_spectrum(self.examples)
        return type(self)(self.examples, replace(self.feature_map, whiten=whiten, spectrum=spectrum))

    def empty_point(self) -> Point:
        """No weights, and the intercept that predicts the mean target."""
        return self.risk.zero_point(self.risk.guess_intercept())

    def ridge_unit(self) -> float:
        """The mapped features' mean square over the number of rows. Good ridges are 1 to 100 times this.

        It has two digits, so that it is the same on any device and for any number of processes. A column that dwarfs
        all others, as one wild cell can make it, counts as the second largest.
        """
        assert self.risk.column_squares is not None
        weights, processes = self.examples.weights, self.risk.processes
        rows = int(processes.sum((weights > 0).sum()))
        squares = self.risk.column_squares
        second = squares.topk(min(2, len(squares))).values[-1]
        is_wild = (squares > _WILD * second) & (second > 0)
        return float(f"{processes.read(torch.where(is_wild, second, squares).mean())[0] / rows:.1e}") or 1.0

    def allows_float64(self) -> bool:
        return self.examples.allows_float64()

    def to_float64(self, room: int | None = None) -> Self:
        examples = self.examples.to_float64(room)
        return type(self)(examples, self.feature_map.to(examples.matrix.dtype))

    def model_of(self, point: Point) -> LowRankLinear:
        """The point as a model of the features as given."""
        examples, dtype = self.examples, self.model_dtype
        left, right = self.feature_map.to_raw(point.left).to(dtype), point.right.to(dtype)
        bias = None if point.bias is None else (point.bias - self._scores_at_centre(left, right)).to(dtype)
        model = LowRankLinear(left, right, bias, examples.classes, link=examples.loss.link)
        model.inputs |= examples.inputs
        if examples.columns is not None:
            model.inputs["columns"] = examples.columns
        return model

    def point_of(self, model: LowRankLinear) -> Point:
        return self.risk.point(*self.weights_of(model))

    def weights_of(self, model: LowRankLinear) -> tuple[Factored, Tensor]:
        """A model of the same features, as a start. Classes are matched by label, and a new one starts at zero."""
        known = self._match_classes(model)
        outputs = self.risk.shape[1] if known is None else model.out_features
        left, right = self._factors_of(model, self.examples.matrix.shape[1], outputs)
        bias = self._scores_at_centre(left, right)
        if model.bias is not None:
            bias += model.bias.detach().to(bias)
        if known is not None:
            right = torch.cat([right, right.new_zeros(1, right.shape[1])])[known]
            bias = torch.cat([bias, bias.mean()[None]])[known]
        return Factored(self.feature_map.from_raw(left), right), bias.to(right.dtype)

    def layout(self) -> dict[str, Any]:
        return super().layout() | {"rows": self.risk.row_count, "classes": self.examples.classes}

    def fingerprint(self) -> Fingerprint:
        examples, moments = self.examples, self.feature_map.moments
        magnitudes = torch.hypot(moments.variance.sqrt(), moments.mean)
        weights = normalized(examples.weights, self.risk.processes)
        return Fingerprint.of_examples(examples.matrix, magnitudes, examples.targets, weights, examples.outputs)

    def _match_classes(self, model: LowRankLinear) -> Tensor | None:
        """Each of our classes' position in the model's, or −1. None if there is nothing to match."""
        ours, theirs = self.examples.classes, model.classes
        if ours is None or theirs is None or ours == theirs:
            return None
        position = {label: code for code, label in enumerate(theirs)}
        if position.keys().isdisjoint(ours):
            raise ValueError("init was fitted on other classes than this data has")
        return torch.tensor([position.get(label, -1) for label in ours], device=self.risk.device)

    def _scores_at_centre(self, left: Tensor, right: Tensor) -> Tensor:
        """In float64, as a large mean cancels many digits here."""
        parts = zip(self.feature_map.centre.split(PIECE_ROWS), left.split(PIECE_ROWS), strict=True)
        return right.double() @ torch.stack([piece @ rows.double() for piece, rows in parts]).sum(0)
