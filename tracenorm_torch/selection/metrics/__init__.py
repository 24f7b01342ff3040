"""Metrics that know no model.

An accumulator is made for k outputs and fed chunks of rows by `update(scores, targets, weights)`, on any device. The
scores are already divided by any temperature. Feeding it several folds in turn pools them. `result(processes)` gives
the metrics of all that every process has fed, and may be called at any time. Sums are kept in float64 on the host.
"""

from tracenorm_torch.selection.metrics.classes import ClassMetrics
from tracenorm_torch.selection.metrics.label_sets import LabelSetMetrics, choose_thresholds
from tracenorm_torch.selection.metrics.regression import RegressionMetrics

__all__ = ["ClassMetrics", "LabelSetMetrics", "RegressionMetrics", "choose_thresholds"]
