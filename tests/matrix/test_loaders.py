"""Every entry point that takes a loader reads it in the same way."""

from functools import partial

import pytest
import torch
from torch import nn
from torch.utils.data import (
    BatchSampler,
    DataLoader,
    DistributedSampler,
    IterableDataset,
    SubsetRandomSampler,
    TensorDataset,
    WeightedRandomSampler,
)
from tqdm import tqdm

import tracenorm_torch as tn
from tracenorm_torch.matrix.data.loaders import reading_once

X = torch.randn(22, 4, generator=torch.Generator().manual_seed(0))
y = torch.arange(22) % 2
DATA = TensorDataset(X, y)
ROWS = TensorDataset(torch.arange(22))
LAYER = nn.Linear(4, 8)
LAYER.load_state_dict({"weight": X[:8], "bias": X[8:16, 0]})
probe = partial(tn.nn.linear_probe, lam_ratio=1.0, process_group=None)

# Each gives a number that depends on every row.
ENTRY_POINTS = {
    "fit": lambda loader: tn.fit(loader, lam_ratio=1.0).lambda_max,
    "fit_path": lambda loader: tn.fit_path(loader, lam_ratios=[1.0]).results[0].lambda_max,
    "lambda_max": tn.lambda_max,
    "linear_probe": lambda loader: probe(nn.Identity(), loader).fit_info["lam"],
    "collect_features": lambda loader: tn.nn.collect_features(nn.Identity(), loader)[0].sum().item(),
    "compress": lambda loader: tn.nn.compress(LAYER, LAYER, loader, rank=1, softmax=False).error,
}
EACH = pytest.mark.parametrize("run", ENTRY_POINTS.values(), ids=ENTRY_POINTS)


def read(loader):
    with reading_once(loader) as batches:
        return [row for (rows,) in batches for row in rows.tolist()]


@EACH
def test_padding_is_dropped(run):
    padded = DataLoader(DATA, 3, sampler=DistributedSampler(DATA, 3, 1, shuffle=False))
    assert run(padded) == pytest.approx(run(DataLoader(TensorDataset(X[1::3], y[1::3]), 3)))


@EACH
def test_drop_last_loses_no_row(run):
    loader = DataLoader(DATA, 5, drop_last=True)
    assert run(loader) == pytest.approx(run(DataLoader(DATA, 5)))
    assert len(list(loader)) == 4


@EACH
def test_dicts_and_longer_tuples_are_read_as_pairs_are(run):
    dicts = [{"id": index, "image": row, "label": label} for index, (row, label) in enumerate(DATA)]
    expected = pytest.approx(run(DataLoader(DATA, 8)))
    assert run(DataLoader(dicts, 8)) == expected
    assert run(DataLoader(TensorDataset(X, y, torch.arange(22)), 8)) == expected


@pytest.mark.parametrize("name", ["fit", "fit_path", "lambda_max", "linear_probe"])
def test_a_column_of_whole_numbers_gets_one_warning(name):
    with pytest.warns(UserWarning, match="taken as regression targets") as caught:
        ENTRY_POINTS[name](DataLoader(TensorDataset(X, y[:, None]), 8))
    assert len(caught) == 1


@pytest.mark.parametrize("entry_point", [partial(tn.fit, lam_ratio=1.0), partial(tn.fit_path, lam_ratios=[1.0])])
def test_an_array_with_a_column_of_whole_numbers_gets_the_warning_too(entry_point):
    with pytest.warns(UserWarning, match="taken as regression targets"):
        entry_point(X, y[:, None].float())


def test_a_regression_that_is_plainly_meant_gets_no_warning():
    assert tn.lambda_max(DataLoader(TensorDataset(X, y[:, None]), 8), loss=tn.losses.Squared()) > 0
    assert tn.lambda_max(DataLoader(TensorDataset(X, X[:, :1]), 8)) > 0


class Subclass(DistributedSampler):
    def __iter__(self):
        return iter(list(super().__iter__()))


class Unpadded(DistributedSampler):
    """Blocks of 8, 8 and 6 rows, which the usual shares of 8, 7 and 7 would cut."""

    def __iter__(self):
        return iter(range(22)[8 * self.rank :][:8])

    def __len__(self):
        return len(list(iter(self)))


@pytest.mark.parametrize(
    "make",
    [
        lambda rank: DataLoader(ROWS, 7, sampler=DistributedSampler(ROWS, 3, rank)),
        lambda rank: DataLoader(ROWS, 4, sampler=Subclass(ROWS, 3, rank)),
        lambda rank: DataLoader(ROWS, 4, sampler=Unpadded(ROWS, 3, rank)),
        lambda rank: DataLoader(ROWS, 4, sampler=DistributedSampler(ROWS, 3, rank), drop_last=True),
        lambda rank: DataLoader(ROWS, batch_sampler=BatchSampler(DistributedSampler(ROWS, 3, rank), 3, False)),
        lambda rank: DataLoader(ROWS, None, sampler=BatchSampler(DistributedSampler(ROWS, 3, rank), 3, False)),
        lambda rank: DataLoader(ROWS, 5, sampler=DistributedSampler(ROWS, 3, rank), drop_last=True),
        lambda rank: DataLoader(ROWS, 3, sampler=DistributedSampler(ROWS, 3, rank, drop_last=True), drop_last=True),
        lambda rank: DataLoader(ROWS, None, sampler=BatchSampler(DistributedSampler(ROWS, 3, rank), 9, True)),
        lambda rank: tqdm(DataLoader(ROWS, 4, sampler=DistributedSampler(ROWS, 3, rank)), disable=True),
    ],
)
def test_the_ranks_together_see_each_row_once(make):
    assert sorted(row for rank in range(3) for row in read(make(rank))) == list(range(22))


def test_a_loader_with_running_workers_is_read_once_and_left_as_it_was():
    sampler = DistributedSampler(ROWS, 3, 2, shuffle=False)
    loader = DataLoader(ROWS, 4, sampler=sampler, num_workers=1, persistent_workers=True, in_order=False)
    before = [rows.tolist() for (rows,) in loader]
    assert sorted(read(loader)) == list(range(2, 22, 3))
    assert [rows.tolist() for (rows,) in loader] == before


class OwnBatches(BatchSampler):
    pass


@pytest.mark.parametrize(
    "batches", [OwnBatches(range(22), 5, True), OwnBatches(DistributedSampler(ROWS, 3, 0, drop_last=True), 4, False)]
)
def test_a_batch_sampler_of_the_users_that_drops_rows_is_refused(batches):
    with pytest.raises(ValueError, match="left out.*drop_last=False"):
        read(DataLoader(ROWS, batch_sampler=batches))


def test_rows_drawn_with_replacement_count_once_and_those_of_no_weight_never():
    sampler = WeightedRandomSampler(torch.arange(22), 22, generator=torch.Generator().manual_seed(0))
    with pytest.warns(UserWarning, match="rows again, and each row counts once"):
        assert sorted(read(DataLoader(ROWS, 4, sampler=sampler))) == list(range(1, 22))


def test_a_chosen_subset_loses_nothing_and_gains_nothing():
    assert sorted(read(DataLoader(ROWS, 2, sampler=SubsetRandomSampler([3, 5, 8]), drop_last=True))) == [3, 5, 8]
    assert sorted(read(DataLoader(ROWS, 5, shuffle=True, drop_last=True))) == list(range(22))
    with pytest.warns(UserWarning, match="left out 19 of its 22"):
        assert read(DataLoader(ROWS, batch_sampler=[[3, 5], [8]])) == [3, 5, 8]


def test_a_stream_with_drop_last_is_read_whole():
    class Stream(IterableDataset):
        def __iter__(self):
            return iter(ROWS)

    assert read(DataLoader(Stream(), 5, drop_last=True)) == list(range(22))


@pytest.mark.parametrize(
    ("batch", "message"),
    [
        ({"x": X, "kind": y}, "has the labels"),
        ({"x": X, "label": y, "target": y}, "has the labels"),
        ({"a": X, "b": X, "label": y}, "is the input"),
    ],
)
def test_an_ambiguous_dict_is_refused(batch, message):
    with pytest.raises(ValueError, match=message):
        tn.lambda_max(DataLoader([batch], batch_size=None))


def test_a_second_view_in_the_place_of_the_labels_gets_a_warning():
    with pytest.warns(UserWarning, match="item 1 of each batch is taken for the labels"):
        tn.lambda_max(DataLoader(TensorDataset(X, X, y), 8))
