"""A linear probe: a certified head on a frozen backbone's features."""

from collections.abc import Callable, Iterable, Mapping, Sized
from dataclasses import asdict, replace
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor, nn
from tqdm import tqdm

from tracenorm_torch.checks import check_choice
from tracenorm_torch.driver.loop import Iteration
from tracenorm_torch.losses import Loss
from tracenorm_torch.matrix.checkpoint import is_checkpoint_of_one_fit
from tracenorm_torch.matrix.data.batches import split_batch
from tracenorm_torch.matrix.data.examples import ClassWeight
from tracenorm_torch.matrix.data.loaders import find_data_loader, find_distributed_sampler, reading_once
from tracenorm_torch.matrix.fit import fit
from tracenorm_torch.matrix.options import FitOptions
from tracenorm_torch.matrix.result import FitResult
from tracenorm_torch.matrix.solvers.base import MatrixSolver
from tracenorm_torch.matrix.tune.fit import tune as tune_features
from tracenorm_torch.matrix.tune.fit import tuning_options
from tracenorm_torch.models.low_rank import LowRankLinear
from tracenorm_torch.models.settings import STRENGTHS
from tracenorm_torch.nn.head import POOLINGS, ProbeHead, Readout
from tracenorm_torch.nn.running import Signature, copy_to_host, count_batches, device_of, evaluating, unwrap
from tracenorm_torch.penalties import Penalty
from tracenorm_torch.runtime.collectives import ALONE, Processes, processes_of, running_processes
from tracenorm_torch.runtime.devices import Device
from tracenorm_torch.storage import PathLike, check_writable
from tracenorm_torch.targets import as_array


class _Features(NamedTuple):
    X: Tensor  # (n, d) on the CPU
    y: np.ndarray
    readout: Readout | None  # None if the backbone's output is already (n, d)

    def without_rows(self) -> "_Features":
        return _Features(copy_to_host(self.X[:0]), self.y[:0].copy(), self.readout)


def linear_probe(
    backbone: nn.Module,
    loader: Iterable[Any],
    *,
    output: str | int | None = None,
    pooling: str | None = None,
    tune: bool | None = None,
    validation: Iterable[Any] | float | None = None,
    folds: int | None = None,
    metric: str | None = None,
    groups: Any = None,
    lam: float | None = None,
    lam_ratio: float | None = None,
    radius: float | None = None,
    target_risk: float | None = None,
    ridge: float | None = None,
    loss: Loss | None = None,
    penalty: Penalty | None = None,
    solver: MatrixSolver[Any] | None = None,
    intercept: bool | None = None,
    standardize: bool | None = None,
    whiten: float | None = None,
    class_weight: ClassWeight = None,
    tol: float = 1e-3,
    max_iter: int | None = None,
    max_seconds: float | None = None,
    max_rank: int | None = None,
    init: LowRankLinear | FitResult | None = None,
    device: Device = None,
    seed: int | None = None,
    callback: Callable[[Iteration], object] | None = None,
    progress: bool | None = None,
    checkpoint: PathLike | None = None,
    process_group: Any = "auto",
    memory_budget: float | str | None = None,
) -> LowRankLinear:
    """Fit a certified head to a frozen backbone's features: `collect_features`, and then `tn.tune` or `tn.fit`.

    The keywords not listed here are those of `tn.fit`. They are checked before any batch is read.

    Args:
        backbone: any module. It runs in evaluation mode, and keeps its modes, weights and buffers.
        loader: its batches, with their labels, as for `collect_features`.
        output: the entry of the backbone's output that holds the features, as for `collect_features`.
        pooling: how tokens or maps become one row, as for `collect_features`.
        tune: choose standardising, whitening, ridge and lam on held-out rows with `tn.tune`, and calibrate the head.
            That is the default. Any of those settings, another strength, `penalty`, `solver`, `init` or the checkpoint
            of a single fit asks for one fit instead.
        validation: in tuning, a share of the rows to hold out, another loader, or features (X, y) to score on.
        folds: in tuning, the number of folds of a cross-validation, instead.
        metric: in tuning, the held-out score that chooses, as in `tn.tune`.
        groups: in tuning, a label for each row of a DataLoader's data set, or else of the batches in their order.
            Rows of one group are held out only together.
        max_seconds: a limit on the fit's time, without the backbone's.
        device: where to fit, and to leave the head; by default where the backbone is.
        seed: makes the loader's shuffling and the fit repeatable.
        process_group: processes that each pass their own share of the data, and all get the same head. "auto" is the
            group of a DistributedDataParallel backbone, or all processes if the loader has a DistributedSampler.
            With None each process works alone.

    Returns:
        The head, with the certificate in its `fit_info`. It takes the backbone's output as it comes, so
        `nn.Sequential(backbone, head)` gives scores. If that output is not of shape (n, d), it is a `ProbeHead`.
        A tuned head's scores are calibrated, and `fit_info["tuning"]` is the table of trials.

    Examples:
        >>> import torch, tracenorm_torch as tn
        >>> from torch import nn
        >>> images, labels = torch.rand(12, 3, 6, 6), torch.arange(12) % 2
        >>> backbone = nn.Sequential(nn.Conv2d(3, 8, 3), nn.AdaptiveAvgPool2d(1))
        >>> head = tn.nn.linear_probe(backbone, [(images, labels)])
        >>> nn.Sequential(backbone, head)(images).shape
        torch.Size([12, 2])
    """
    options = FitOptions.given_in(locals())
    fit_only = [name for name in (*STRENGTHS, "penalty", "init") if name in options]
    fit_only += [name for name in ("ridge", "standardize", "whiten") if options.get(name)]
    tune_only: dict[str, Any] = {"validation": validation, "folds": folds, "metric": metric, "groups": groups}
    group = _find_processes(backbone, loader).group if process_group == "auto" else process_group
    processes = processes_of(group, device, device_of(backbone) if isinstance(backbone, nn.Module) else None)
    with processes.failing_together():
        if tune is None:
            is_one_fit = bool(fit_only) or standardize is not None or solver is not None
            tune = not (is_one_fit or is_checkpoint_of_one_fit(checkpoint, processes))
        # Fail now on what would be refused after the backbone has run over all the data.
        if tune:
            _refuse(fit_only, "tune=True chooses the penalty and its strength, from its own start")
            tuning_options(options, (None, None) if _is_loader(validation) else validation, folds, metric)
            options = {name: options[name] for name in options.keys() - {"ridge", "standardize", "whiten"}} | tune_only
        else:
            given = [name for name, value in tune_only.items() if value is not None]
            _refuse(given, "only tuning holds out rows, and these settings ask for one fit")
            FitOptions(**options)
        if checkpoint is not None:
            check_writable(checkpoint)
        options["device"] = device_of(unwrap(backbone)) if device is None else device

    def collect(batches: Any, name: str, order: list[Any] | None = None) -> _Features:
        with processes.failing_together():
            shown = progress if processes.is_first else False
            own = _run_backbone(backbone, batches, output, pooling, shown, seed, order)
        # A process with no batches learns the shapes from the others.
        empties = processes.gather(None if own is None else own.without_rows())
        features = _first_of([own, *empties], name)
        masked = (other.readout for other in empties if other and other.readout and other.readout.needs_mask)
        return features._replace(readout=next(masked, features.readout))

    order: list[Any] = []
    X, y, readout = collect(loader, "the loader", order)
    if groups is not None:
        with processes.failing_together():
            options["groups"] = _groups_as_read(groups, loader, order, len(X))
    if _is_loader(validation):
        options["validation"] = collect(validation, "the validation loader")[:2]
    if tune:
        tuned = tune_features(X, y, process_group=processes.group, **options)
        model = tuned.model
        model.fit_info |= {"tuning": str(tuned)}
    else:
        model = fit(X, y, process_group=processes.group, **options).model
    if readout is not None:
        model = ProbeHead.from_model(model)
        model.inputs["readout"] = asdict(readout)
    return model


def _refuse(names: list[str], reason: str) -> None:
    if names:
        raise ValueError(f"leave out {' and '.join(names)}: {reason}")


def collect_features(
    backbone: nn.Module,
    loader: Iterable[Any],
    *,
    output: str | int | None = None,
    pooling: str | None = None,
    progress: bool | None = None,
    seed: int | None = None,
) -> tuple[Tensor, np.ndarray]:
    """Run a frozen backbone over a loader, and keep one row of features for each example.

    Each row of the data counts once. A DistributedSampler's padding is dropped, and rows that the loader would lose,
    as with `drop_last=True`, are read last.

    Args:
        backbone: any module. It runs in evaluation mode, and keeps its modes, weights and buffers.
        loader: yields (inputs, labels, ...), or dicts with the labels under "labels", "label", "target" or "y".
            A dict's entries go to the backbone by name. A tuple may have several inputs before its labels: those
            that the backbone requires, then an attention mask and token types if it takes them.
        output: the name or position of the features in an output that is not a tensor. By default the pooled
            output if there is one, and else the last hidden state.
        pooling: how tokens (n, tokens, d) or maps (n, d, height, width) become one row: "flatten", "first",
            "last" or "mean". By default they are flattened; but a last hidden state gives its first token, or
            in a decoder its last, or the mean of a map. Pooling leaves out what a batch's `attention_mask` pads.
        progress: whether to show a progress line; by default only on a terminal.
        seed: makes the loader's shuffling and augmentation repeatable.

    Returns:
        The features, (n, d) on the CPU, and their labels in the same order.

    Examples:
        >>> import torch, tracenorm_torch as tn
        >>> from torch import nn
        >>> batches = [{"image": torch.ones(4, 3, 2, 2), "label": torch.arange(4)}]
        >>> X, y = tn.nn.collect_features(nn.Identity(), batches, pooling="mean")
        >>> X.shape, y.tolist()
        (torch.Size([4, 3]), [0, 1, 2, 3])
    """
    X, y, _ = _first_of([_run_backbone(backbone, loader, output, pooling, progress, seed)])
    return X, y


def _run_backbone(
    backbone: nn.Module,
    loader: Iterable[Any],
    output: str | int | None,
    pooling: str | None,
    progress: bool | None,
    seed: int | None,
    order: list[Any] | None = None,
) -> _Features | None:
    """This process's features, or None if it has no batches."""
    if pooling is not None:
        check_choice("pooling", pooling, POOLINGS)
    if not isinstance(output, str | int | None):
        raise ValueError(f"output must be a name or a position in the backbone's output, not {output!r}")
    network = unwrap(backbone)
    signature = Signature(network)
    features: list[Tensor] = []
    labels: list[np.ndarray] = []
    needs_mask = False
    is_hidden = None if progress is None else not progress
    with evaluating(network, seed), reading_once(loader, order) as batches:
        for index, batch in enumerate(tqdm(batches, "features", count_batches(loader), disable=is_hidden, leave=False)):
            inputs, targets = split_batch(batch, index, signature.count_inputs(batch))
            arguments = signature.bind(inputs)
            result = arguments.call(network)
            if index == 0:
                readout = Readout.choose(result, network, output, pooling)
                is_plain = isinstance(result, Tensor) and result.ndim == 2
            features.append(copy_to_host(readout.read(result, arguments.attention_mask)))
            labels.append(as_array(targets, f"the labels of batch {index}", len(features[-1])).copy())
            if features[-1].shape[1] != features[0].shape[1]:
                widths = f"{features[-1].shape[1]} features in batch {index} but {features[0].shape[1]} in batch 0"
                raise ValueError(f"the backbone gave {widths}: pass pooling=, or pool its output to a fixed size")
            needs_mask = needs_mask or readout.meets_padding(result, arguments.attention_mask)
    if not features:
        return None
    readout = replace(readout, needs_mask=needs_mask)
    return _Features(torch.cat(features), np.concatenate(labels), None if is_plain else readout)


def _groups_as_read(groups: Any, loader: Iterable[Any], order: list[Any], count: int) -> np.ndarray:
    """A loader may shuffle its rows, or read only some of them."""
    inner: Any = find_data_loader(loader)
    has_empty_share = count == 0 and isinstance(getattr(inner, "dataset", None), Sized)
    if not order and not has_empty_share:
        return as_array(groups, "groups", count)
    if len(order) != count or not all(isinstance(row, int) for row in order):
        raise ValueError("groups cannot be matched to the rows of this loader: give them to tn.tune, with its features")
    return as_array(groups, "groups", len(inner.dataset))[order]


def _is_loader(validation: Any) -> bool:
    """Whether it yields batches, and is not a share of the rows or a pair (X, y)."""
    if isinstance(validation, tuple | list):
        return not validation or isinstance(validation[0], tuple | list | Mapping)
    return isinstance(validation, Iterable) and not (isinstance(validation, str) or hasattr(validation, "shape"))


def _find_processes(backbone: nn.Module, loader: Iterable[Any]) -> Processes:
    if isinstance(backbone, nn.parallel.DistributedDataParallel):
        return Processes(backbone.process_group)
    sampler, processes = find_distributed_sampler(loader), running_processes()
    if sampler is None or sampler.num_replicas == 1:
        return ALONE
    if sampler.num_replicas != processes.size:
        raise ValueError(
            f"the loader holds one of {sampler.num_replicas} shares of the data, but the job has {processes.size} "
            "rank(s): pass the process_group that shares it"
        )
    return processes


def _first_of(found: Iterable[_Features | None], name: str = "the loader") -> _Features:
    for features in found:
        if features is not None:
            return features
    raise ValueError(f"{name} gave no batches")
