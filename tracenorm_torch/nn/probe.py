"""A linear probe: a certified head on a frozen backbone's features."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.utils.data import DistributedSampler
from tqdm import tqdm

from tracenorm_torch.matrix.fit import fit
from tracenorm_torch.models.low_rank import LowRankLinear
from tracenorm_torch.nn.options import check_fit_options
from tracenorm_torch.nn.running import apply, device_of, evaluating, host_copy, unwrapped
from tracenorm_torch.runtime.collectives import ALONE, Ranks, ranks_of, running_ranks
from tracenorm_torch.targets import as_array


def linear_probe(backbone: nn.Module, loader: Iterable[Any], **options: Any) -> LowRankLinear:
    """A head fitted to the backbone's features, on the backbone's device. Its `fit_info` holds the certificate.

    `loader` yields (inputs, labels), as for `collect_features`, and `options` are the keywords of `tn.fit`.

    In a distributed job each rank passes its own share of the data, and all get the same head. The group is that of a
    DistributedDataParallel backbone, or all ranks if the loader has a DistributedSampler. `process_group=` names
    another, and `process_group=None` makes each rank work alone.
    """
    ranks = ranks_of(options["process_group"]) if "process_group" in options else _ranks_behind(backbone, loader)
    with ranks.failing_together():
        check_fit_options(options, without=["sample_weight"])
        defaults = {"device": device_of(unwrapped(backbone)), "process_group": ranks.group}
    with ranks.failing_together():
        progress = options.get("progress") if ranks.is_first else False
        found = _collected(backbone, loader, progress, options.get("seed"))
    # A rank with no batches learns the shapes from the others.
    empties = ranks.gather(None if found is None else (host_copy(found[0][:0]), found[1][:0].copy()))
    X, y = found or _first_of(empties)
    return fit(X, y, **defaults | options).model


def collect_features(
    backbone: nn.Module, loader: Iterable[Any], *, progress: bool | None = None, seed: int | None = None
) -> tuple[Tensor, np.ndarray]:
    """The backbone's outputs in evaluation mode, flattened to (n, d) on the CPU, and their labels.

    `loader` yields (inputs, labels). Inputs that are a mapping are passed as keywords. The examples that a
    DistributedSampler repeats to even out the ranks are left out. The backbone keeps its modes, weights and buffers.
    """
    return _first_of([_collected(backbone, loader, progress, seed)])


def _collected(
    backbone: nn.Module, loader: Iterable[Any], progress: bool | None, seed: int | None
) -> tuple[Tensor, np.ndarray] | None:
    features: list[Tensor] = []
    network, labels, hidden = unwrapped(backbone), [], None if progress is None else not progress
    with evaluating(network, seed):
        for index, batch in enumerate(tqdm(loader, "features", disable=hidden, leave=False)):
            rows, targets = _example_rows(network, batch, index)
            if index and rows.shape[1] != features[0].shape[1]:
                widths = f"{rows.shape[1]} features in batch {index} but {features[0].shape[1]} in batch 0"
                raise ValueError(f"the backbone gave {widths}: pool its output to a fixed size")
            features.append(rows)
            labels.append(targets)
    if not features:
        return None
    count = _without_padding(loader, sum(map(len, features)))
    return torch.cat(features)[:count], np.concatenate(labels)[:count]


def _example_rows(network: nn.Module, batch: Any, index: int) -> tuple[Tensor, np.ndarray]:
    if not isinstance(batch, tuple | list) or len(batch) != 2:
        raise ValueError(f"the loader must yield pairs (inputs, labels), but batch {index} is not one")
    output = apply(network, batch[0])
    if not isinstance(output, Tensor) or output.ndim == 0:
        raise ValueError(
            f"the backbone must return a tensor with a row for each example, not this {type(output).__name__}: "
            "wrap it in a module that picks the features"
        )
    labels = as_array(batch[1], f"the labels of batch {index}", len(output)).copy()
    return host_copy(output.unsqueeze(-1).flatten(1)), labels


def _ranks_behind(backbone: nn.Module, loader: Iterable[Any]) -> Ranks:
    if isinstance(backbone, nn.parallel.DistributedDataParallel):
        return Ranks(backbone.process_group)
    sampler, ranks = _distributed_sampler(loader), running_ranks()
    if sampler is None or sampler.num_replicas == 1:
        return ALONE
    if sampler.num_replicas != ranks.size:
        raise ValueError(
            f"the loader holds one of {sampler.num_replicas} shares of the data, but the job has {ranks.size} "
            "rank(s): pass the process_group that shares it"
        )
    return ranks


def _distributed_sampler(loader: Iterable[Any]) -> DistributedSampler[Any] | None:
    samplers = (getattr(owner, "sampler", None) for owner in (loader, getattr(loader, "batch_sampler", None)))
    return next((sampler for sampler in samplers if isinstance(sampler, DistributedSampler)), None)


def _without_padding(loader: Iterable[Any], count: int) -> int:
    """How many of the rows read are this rank's own: torch's sampler puts its repeats last."""
    sampler: Any = _distributed_sampler(loader)
    if type(sampler) is not DistributedSampler or count != len(sampler) or not getattr(loader, "in_order", True):
        return count
    return min(count, len(range(sampler.rank, len(sampler.dataset), sampler.num_replicas)))  # type: ignore[arg-type]


def _first_of(found: Iterable[tuple[Tensor, np.ndarray] | None]) -> tuple[Tensor, np.ndarray]:
    for rows in found:
        if rows is not None:
            return rows
    raise ValueError("the loader gave no batches")
