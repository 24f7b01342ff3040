"""One pass over a loader, in which each row comes once. Every entry point that takes a loader reads it through this.

Rows are told apart by their indices, before they are loaded. So it works for any layout of a batch, any order in
which workers deliver, and data that is augmented anew at each reading.
"""

from collections.abc import Iterable, Iterator, Sized
from contextlib import contextmanager
from copy import copy
from typing import Any

import numpy as np
from torch import Tensor
from torch.utils.data import DataLoader, DistributedSampler, IterableDataset, RandomSampler, WeightedRandomSampler

from tracenorm_torch.checks import warn_at_caller
from tracenorm_torch.runtime.collectives import running_processes


@contextmanager
def reading_once(loader: Iterable[Any]) -> Iterator[Iterator[Any]]:
    """The loader's batches, without the rows that its sampler repeats. Read to the end, it warns of lost rows.

    Any other iterable is read as it is, unless it wraps a DataLoader, as a progress bar or a prefetcher does.
    """
    inner = _find_data_loader(loader)
    if inner is None or isinstance(inner.dataset, IterableDataset) or not _is_finite(inner):
        yield _read_stream(loader, inner)
        return
    name = "sampler" if inner.batch_sampler is None else "batch_sampler"
    draws = _DistinctDraws(inner, getattr(inner, name))
    # A DataLoader refuses a new sampler, and its persistent workers would go on with the old one.
    changes = {name: draws, "persistent_workers": False}
    originals = {key: vars(inner)[key] for key in changes}
    vars(inner).update(changes)
    try:
        yield _read_draws(loader, draws)
    finally:
        vars(inner).update(originals)


def find_distributed_sampler(loader: Iterable[Any]) -> DistributedSampler[Any] | None:
    """The sampler that gives this process its share of the loader's rows, if there is one."""
    sampler = _find_row_sampler(_find_data_loader(loader) or loader)
    return sampler if isinstance(sampler, DistributedSampler) else None


class _DistinctDraws:
    """Stands in for a loader's sampler of indices, or of batches of them, and lets each index through once."""

    def __init__(self, loader: DataLoader[Any], source: Any) -> None:
        self.source = source
        self.row_sampler = _find_row_sampler(loader)
        self.row_count = len(loader.dataset)  # type: ignore[arg-type]
        self.padding = _find_padding(self.row_sampler) if isinstance(self.row_sampler, DistributedSampler) else set()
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
        for draw in self.source:
            is_batch = isinstance(draw, list | tuple) or getattr(draw, "ndim", 0) > 0
            indices = draw if is_batch else [draw]
            fresh = [index for index in indices if self._admit(index, seen)]
            if len(fresh) == len(indices):
                yield draw
            elif fresh:
                yield fresh

    def _admit(self, index: Any, seen: bytearray) -> bool:
        row = index.item() if isinstance(index, Tensor | np.generic) and index.ndim == 0 else index
        if isinstance(row, int) and 0 <= row < len(seen):  # a data set may have keys of its own, which all pass
            if row in self.padding:
                return False
            if seen[row]:
                self.repeats += 1
                return False
            seen[row] = True
        self.kept += 1
        return True

    def describe_faults(self) -> Iterator[str]:
        """What the user should know, once all is read."""
        sampler = self.row_sampler
        is_distributed = isinstance(sampler, DistributedSampler)
        if not self.is_used:
            if self.padding:
                yield "this loader does not heed its sampler, so the DistributedSampler's padding is read as data"
            return
        if is_distributed and getattr(sampler, "drop_last", False) and self.row_count % sampler.num_replicas:
            lost = self.row_count % sampler.num_replicas
            yield f"the DistributedSampler left out {lost:,} of the {self.row_count:,} rows: give it drop_last=False"
        if self.repeats and not is_distributed:
            yield (
                f"the loader's sampler drew {self.repeats:,} rows again, and each row counts once: "
                "to weigh rows, use class_weight= or sample_weight= of tn.fit"
            )
        expected = self._count_expected()
        if expected is not None and self.kept < expected:
            yield (
                f"the loader left out {expected - self.kept:,} of its {expected:,} rows: "
                "give it drop_last=False, and a sampler that draws every row"
            )

    def _count_expected(self) -> int | None:
        """The rows that the sampler chooses from, if that can be known."""
        sampler = self.row_sampler
        if sampler is None:  # a batch sampler of the user's own, which may well deal rows to processes
            return self.row_count if running_processes().size == 1 else None
        if isinstance(sampler, RandomSampler):
            return len(sampler.data_source)
        if isinstance(sampler, WeightedRandomSampler):
            return int(sampler.weights.count_nonzero())
        return len(sampler) - len(self.padding) - self.repeats if isinstance(sampler, Sized) else None


def _read_draws(loader: Iterable[Any], draws: _DistinctDraws) -> Iterator[Any]:
    for batch in loader:  # noqa: UP028  (`yield from` would close the user's iterator if the reader stops early)
        yield batch
    for message in draws.describe_faults():
        warn_at_caller(message, UserWarning)


def _read_stream(loader: Iterable[Any], inner: DataLoader[Any] | None) -> Iterator[Any]:
    """Rows that have no indices cannot be checked, but the loader's settings can."""
    for batch in loader:  # noqa: UP028
        yield batch
    if inner is None or not inner.drop_last:
        return
    size = len(inner.dataset) if isinstance(inner.dataset, Sized) and inner.num_workers <= 1 else None
    if size is None or size % (inner.batch_size or 1):
        warn_at_caller("the loader may have left out its last rows: give it drop_last=False", UserWarning)


def _find_data_loader(loader: Iterable[Any]) -> DataLoader[Any] | None:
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
