"""One pass over a loader, in which each row comes once. Every entry point that takes a loader reads it through this.

Rows are told apart by their indices, before they are loaded. So it works for any layout of a batch, any order in
which workers deliver, and data that is augmented anew at each reading.
"""

import math
from collections.abc import Iterable, Iterator, Sized
from contextlib import contextmanager
from copy import copy
from itertools import islice
from typing import Any

import numpy as np
from torch import Tensor
from torch.utils.data import (
    BatchSampler,
    DataLoader,
    DistributedSampler,
    IterableDataset,
    RandomSampler,
    WeightedRandomSampler,
)

from tracenorm_torch.checks import warn_at_caller
from tracenorm_torch.runtime.collectives import running_processes


@contextmanager
def reading_once(loader: Iterable[Any], order: list[Any] | None = None) -> Iterator[Iterator[Any]]:
    """The loader's batches, without the rows that its sampler repeats, and then any rows that it left out.

    Any other iterable is read as it is, unless it wraps a DataLoader, as a progress bar or a prefetcher does.
    `order` gets the rows' indices in the data set as they are drawn, if they have any.
    """
    inner = find_data_loader(loader)
    if inner is None:
        yield _read(loader, None)
        return
    # A DataLoader refuses new settings, and its persistent workers would go on with the old ones.
    changes: dict[str, Any] = {"persistent_workers": False, "drop_last": False, "in_order": True}
    draws = None
    if not isinstance(inner.dataset, IterableDataset) and _is_finite(inner):
        name = "sampler" if inner.batch_sampler is None else "batch_sampler"
        draws = changes[name] = _DistinctDraws(inner, getattr(inner, name), order)
    changes = {key: value for key, value in changes.items() if key in vars(inner)}  # a subclass may lack some
    originals = {key: vars(inner)[key] for key in changes}
    vars(inner).update(changes)
    try:
        yield _read(loader, draws)
    finally:
        vars(inner).update(originals)


def find_distributed_sampler(loader: Iterable[Any]) -> DistributedSampler[Any] | None:
    """The sampler that gives this process its share of the loader's rows, if there is one."""
    sampler = _find_row_sampler(find_data_loader(loader) or loader)
    return sampler if isinstance(sampler, DistributedSampler) else None


class _DistinctDraws:
    """Stands in for a loader's sampler of indices, or of batches of them, and lets each row through once."""

    def __init__(self, loader: DataLoader[Any], source: Any, order: list[Any] | None) -> None:
        self.source, self.order = source, order
        self.row_sampler = _find_row_sampler(loader)
        self.row_count = len(loader.dataset)  # type: ignore[arg-type]
        self.padding = _find_padding(self.row_sampler) if isinstance(self.row_sampler, DistributedSampler) else set()
        # Any other batch sampler may mean to leave rows out, as when it deals them to processes.
        self.is_plain = self.row_sampler is (source.sampler if type(source) is BatchSampler else source)
        self.is_used = False
        self.kept = 0
        self.repeats = 0

    def __getattr__(self, name: str) -> Any:
        if name == "source":  # a copy that is still being built
            raise AttributeError(name)
        return getattr(self.source, name)

    def __len__(self) -> int:
        return len(self.source)

    def __iter__(self) -> Iterator[Any]:
        self.is_used = True
        self.kept = self.repeats = 0
        seen = bytearray(self.row_count)
        size = getattr(self.source, "batch_size", None)  # None, if it draws single rows
        for draw in self.source:
            is_batch = isinstance(draw, list | tuple) or getattr(draw, "ndim", 0) > 0
            indices, size = (draw, size or len(draw)) if is_batch else ([draw], None)
            fresh = [index for index in indices if self._admit(index, seen)]
            if len(fresh) == len(indices):
                yield draw
            elif fresh:
                yield fresh
        missed = (row for row in self._list_missed(seen) if self._admit(row, seen))
        while rows := list(islice(missed, size or 1)):
            yield rows if size else rows[0]

    def _list_missed(self, seen: bytearray) -> Iterable[Any]:
        """Rows that `drop_last` or drawing with replacement left out. Those that a sampler excludes stay out."""
        sampler = self.row_sampler
        if not self.is_plain:
            return ()
        if isinstance(sampler, RandomSampler):
            return (row for row in range(min(len(sampler.data_source), len(seen))) if not seen[row])
        if isinstance(sampler, WeightedRandomSampler):
            return (row for row in sampler.weights[: len(seen)].nonzero()[:, 0].tolist() if not seen[row])
        if isinstance(sampler, DistributedSampler) and getattr(sampler, "drop_last", False):
            sampler = _without_drop_last(sampler)
            self.padding = _find_padding(sampler)
        elif not isinstance(sampler, Sized) or self.kept + self.repeats + len(self.padding) >= len(sampler):
            return ()
        return (row for row in sampler if isinstance(_plain(row), int) and 0 <= row < len(seen) and not seen[row])

    def _admit(self, index: Any, seen: bytearray) -> bool:
        row = _plain(index)
        if isinstance(row, int) and 0 <= row < len(seen):  # a data set may have keys of its own, which all pass
            if row in self.padding:
                return False
            if seen[row]:
                self.repeats += 1
                return False
            seen[row] = True
        self.kept += 1
        if self.order is not None:
            self.order.append(row)
        return True

    def check(self) -> None:
        """Once all is read, refuse a loader that has lost rows, and say what else the user should know."""
        sampler = self.row_sampler
        if not self.is_used:
            if self.padding:
                message = "this loader does not use its sampler, so the DistributedSampler's padding is read as data"
                warn_at_caller(message, UserWarning)
            return
        if self.repeats and not isinstance(sampler, DistributedSampler):
            message = (
                f"the loader's sampler drew {self.repeats:,} rows again, and each row counts once: "
                "to weigh rows, use class_weight= or sample_weight= of tn.fit"
            )
            warn_at_caller(message, UserWarning)
        if sampler is None:  # a batch sampler of the user's own, which may well deal rows to processes
            expected = self.row_count if running_processes().size == 1 else 0
        else:
            expected = len(sampler) - len(self.padding) - self.repeats if isinstance(sampler, Sized) else 0
        is_uneven = isinstance(sampler, DistributedSampler) and self.row_count % sampler.num_replicas
        if is_uneven and getattr(sampler, "drop_last", False) and not self.is_plain:
            raise ValueError("the DistributedSampler left out the last rows: give it drop_last=False")
        if self.kept < expected:
            message = f"the loader left out {expected - self.kept:,} of its {expected:,} rows"
            if getattr(self.source, "drop_last", False):
                raise ValueError(f"{message}: give it drop_last=False")
            warn_at_caller(f"{message}: if that is meant, give it a Subset of the data", UserWarning)


def _read(loader: Iterable[Any], draws: _DistinctDraws | None) -> Iterator[Any]:
    for batch in loader:  # noqa: UP028  (`yield from` would close the user's iterator if the reader stops early)
        yield batch
    if draws is not None:
        draws.check()


def _plain(index: Any) -> Any:
    return index.item() if isinstance(index, Tensor | np.generic) and index.ndim == 0 else index


def _without_drop_last(sampler: DistributedSampler[Any]) -> DistributedSampler[Any]:
    """A copy that deals the same rows to each process, and then the remaining ones."""
    twin = copy(sampler)
    twin.drop_last = False
    twin.num_samples = math.ceil(len(sampler.dataset) / sampler.num_replicas)  # type: ignore[arg-type]
    twin.total_size = twin.num_samples * sampler.num_replicas
    return twin


def find_data_loader(loader: Iterable[Any]) -> DataLoader[Any] | None:
    candidates: list[Any] = [loader, *getattr(loader, "__dict__", {}).values()]
    found = [candidate for candidate in candidates if issubclass(type(candidate), DataLoader)]
    return found[0] if found and (found[0] is loader or len(found) == 1) else None


def _is_finite(loader: DataLoader[Any]) -> bool:
    try:
        len(loader)
    except TypeError:
        return False
    return isinstance(loader.dataset, Sized)


def _find_row_sampler(loader: Any) -> Any:
    """The sampler of single rows, under any that batches them. None if a batch sampler does not show it."""
    batch_sampler = getattr(loader, "batch_sampler", None)
    sampler = getattr(loader, "sampler", None) if batch_sampler is None else getattr(batch_sampler, "sampler", None)
    while hasattr(sampler, "sampler") and not isinstance(sampler, DistributedSampler):
        sampler = sampler.sampler  # type: ignore[union-attr]
    return sampler


def _find_padding(sampler: DistributedSampler[Any]) -> set[int]:
    """The indices at the end of this process's share that only even out the shares, since another process has them.

    A subclass may deal differently, so the other processes' shares are looked at.
    """
    if not isinstance(getattr(sampler, "dataset", None), Sized):
        return set()

    def split_share(rank: int) -> tuple[list[int], list[int]]:
        twin = copy(sampler)
        twin.rank = rank
        indices = [int(index) for index in twin]
        count = len(range(rank, len(sampler.dataset), sampler.num_replicas))  # type: ignore[arg-type]
        return indices[:count], indices[count:]

    own, surplus = split_share(sampler.rank)
    suspects = set(surplus).difference(own)
    padding: set[int] = set()
    for rank in range(sampler.num_replicas):
        if padding == suspects:
            break
        padding |= suspects.intersection(split_share(rank)[0])
    return padding
