"""From a table's numbers, gaps, categories and text to a matrix of features."""

import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from copy import copy
from pathlib import Path
from typing import Any, Self

import numpy as np
import torch

from tracenorm_torch.features.backbones.hugging_face import embed_sentences
from tracenorm_torch.features.base import Encoder, counted, progress_bar
from tracenorm_torch.features.tables.kinds import FEATURE_KINDS
from tracenorm_torch.features.tables.roles import roles_of
from tracenorm_torch.features.tables.words import ANALYZERS, fit_terms, one_hot, tfidf
from tracenorm_torch.io.dataset import Request, attach_inputs
from tracenorm_torch.io.limits import check_shape
from tracenorm_torch.io.tables.table import Table, fill_rows, frame_table
from tracenorm_torch.linalg.frames import is_frame, is_tabular
from tracenorm_torch.runtime.devices import Device, as_device
from tracenorm_torch.runtime.memory import chunks
from tracenorm_torch.storage import Record

_SAMPLE_ROWS = 4096  # enough for a median
_CENTRE_ROWS = 128  # embedded a second time, for a centre that only has to be near the mean
_TEXTS_A_STEP = 512  # of the progress bar
_MOST_DEVIATIONS = 20  # from the mean: an outlier counts as this far
_MOST_DENSE_CATEGORIES = 256  # in all columns together
_TEXT_SCALE = math.sqrt(0.5)  # of each block: words and n-grams together are as long as a category's one-hot row
_PROBE = "A linear model reads this sentence."  # its embedding shows whether a backbone's weights have changed
Arrays = Mapping[str, np.ndarray]


class TableEncoder(Encoder):
    """Turns a table's numbers, gaps, categories and text into features. `fit` makes one.

    `tn.tune` and `tn.io.read_data` fit one to the training rows, and the model keeps it as its `encoder`.

    A missing number becomes its column's median, and a column that had gaps gets a second one that marks them. Beside
    categories or text, numbers are standardised. Categories are one-hot. Text becomes the tf-idf of its words and
    character 4-grams, and perhaps a sentence embedding.

    Args:
        record: What `to_record` gave.

    Attributes:
        columns: The names of the columns that it reads.
        kinds: For each of them, "numbers", "categories" or "text".
        dim: The number of features.

    Examples:
        >>> import pandas as pd
        >>> import tracenorm_torch as tn
        >>> frame = pd.DataFrame({"id": [1, 2, 3], "age": [30, None, 50], "sex": ["f", "m", "f"]})
        >>> encoder = tn.features.TableEncoder.fit(frame)
        >>> encoder.feature_names, encoder.encode(frame).shape
        (['age', 'age missing', 'sex=f', 'sex=m'], (3, 4))
    """

    kind = "table"

    def __init__(self, record: Record) -> None:
        self._record, self.device = record, torch.device("cpu")
        self.columns, self.kinds = list(record.fields["columns"]), list(record.fields["kinds"])
        self.has_names, self.decimal = bool(record.fields["has_names"]), record.fields["decimal"]
        self.dim = len(self.feature_names)
        self.is_sparse = "text" in self.kinds or sum(map(len, record.fields["categories"])) > _MOST_DENSE_CATEGORIES

    def __repr__(self) -> str:
        counts = ", ".join(f"{kind}={self.kinds.count(kind)}" for kind in dict.fromkeys(self.kinds))
        return f"TableEncoder({counts}, dim={self.dim})"

    @classmethod
    def fit(cls, frame: Any, *, text_backbone: str | None = None, device: Device = None) -> "TableEncoder":
        """Learn the medians, categories and vocabularies of some training rows. Ids are left out.

        Args:
            frame: A DataFrame without the labels, or one column of text as a Series or a list.
            text_backbone: A sentence-transformers model, by its name on Hugging Face's hub or its folder.
            device: Where the backbone runs. By default the CPU.

        Raises:
            ValueError: If a column of numbers holds a stray word, or no column can be a feature.
        """
        table = _as_table(frame, None)
        check_shape(table.header.path, table.rows, table.header.width)
        kinds = roles_of(table).features
        if "vectors" in kinds.values():
            raise ValueError(f"{table.header.describe(min(kinds))} holds vectors, which need no encoder")
        return fit_encoder(table, kinds, text_backbone, device)

    def encode(self, frame: Any) -> Any:
        """Features (n, dim): a SciPy sparse matrix if there is text or many categories, and else a NumPy array.

        `frame` is as in `fit`. Columns are matched by name, and others may be among them. A missing one is a
        ValueError, as is a stray word among numbers. A model that is fitted to the features keeps this encoder.
        """
        table = _as_table(frame, self.decimal)
        is_named = is_frame(frame) and any(isinstance(name, str) for name in frame.columns) and self.has_names
        by_place = not is_named and table.header.width == len(self.columns)
        positions = range(len(self.columns)) if by_place else table.header.match(self.columns)
        X = encode_table(self, table, positions, np.arange(table.rows))
        return attach_inputs(X, self.inputs | {"encoder": self})

    @property
    def feature_names(self) -> list[str]:
        """A name for each feature, such as "age", "sex=f" or "review words: good"."""
        fields, numbers = self._record.fields, self._named("numbers")
        names = [*numbers, *(f"{numbers[index]} missing" for index in fields["with_gaps"])]
        for column, found in zip(self._named("categories"), fields["categories"], strict=True):
            names += [f"{column}={value}" for value in found]
        for column, found in zip(self._named("text"), fields["terms"], strict=True):
            names += [f"{column} {analyzer}: {term}" for analyzer, terms in found.items() for term in terms]
        return names + [f"embedding {index}" for index in range(len(self._record.tensors.get("centre", ())))]

    @property
    def is_plain(self) -> bool:
        """Whether the features are just the columns' numbers."""
        return set(self.kinds) == {"numbers"} and self.dim == len(self.columns)

    @property
    def is_scaled(self) -> bool:
        """Whether it has set the scales of the features, as it does where there are categories or text."""
        return "moments" in self._record.tensors

    @property
    def inputs(self) -> dict[str, Any]:
        """Entries for a model's `inputs`. Its `columns` name the features, so only plain ones have any."""
        return {"columns": self.columns if self.is_plain and self.has_names else None}

    def agrees_with(self, other: "TableEncoder") -> bool:
        """Whether a model can take the `other` encoder's features: it is the same, or both are plain columns."""
        is_same = other._record is self._record
        return is_same or (self.is_plain and other.is_plain) or other.fingerprint() == self.fingerprint()

    def to(self, device: Device) -> Self:
        moved = copy(self)
        moved.device = self.device if device is None else as_device(device)
        return moved

    def to_record(self) -> Record:
        return self._record

    @classmethod
    def from_record(cls, record: Record) -> Self:
        return cls(record)

    def _named(self, kind: str) -> list[str]:
        return [column for column, own in zip(self.columns, self.kinds, strict=True) if own == kind]


def fit_encoder(table: Table, kinds: Mapping[int, str], backbone: str | None, device: Device) -> TableEncoder:
    """`kinds` has the positions of the columns of features."""
    own = _by_kind(kinds.items())
    numbers = [table.numbers(at, gaps=True) for at in own["numbers"]]
    with_gaps = [index for index, at in enumerate(own["numbers"]) if table.count_gaps(at)]
    samples = [_sorted_sample(values, table.count_gaps(at)) for at, values in zip(own["numbers"], numbers, strict=True)]
    arrays = {"medians": np.array([np.median(sample) for sample in samples])}
    if len(numbers) < len(kinds):
        arrays["moments"] = np.array(list(map(_moments, numbers, samples))).reshape(-1, 2)
    terms: list[dict[str, list[str]]] = [{} for _ in own["text"]]
    for index, at in enumerate(own["text"]):
        for analyzer in ANALYZERS:
            terms[index][analyzer], arrays[f"idf.{index}.{analyzer}"] = fit_terms(analyzer, table.texts(at)[1])
    if backbone is not None:
        if not own["text"]:
            raise ValueError(f"{table.header.path} has no column of text for the text backbone")
        backbone = str(Path(backbone).resolve()) if Path(backbone).is_dir() else backbone
        place = as_device(device or "cpu")
        sample = np.random.default_rng(0).choice(table.rows, min(table.rows, _CENTRE_ROWS), replace=False)
        arrays["centre"] = _embed(backbone, table, own["text"], sample, place).mean(0)
        arrays["probe"] = embed_sentences(backbone, [_PROBE], place)[0]
    fields = {
        "kind": TableEncoder.kind,
        "columns": [table.header.name(at) for at in kinds],
        "kinds": list(kinds.values()),
        "has_names": bool(table.header.names),
        "decimal": None if table.sep is None else table.decimal,
        "with_gaps": with_gaps,
        "categories": [sorted(set(table.texts(at)[1])) for at in own["categories"]],
        "terms": terms,
        "backbone": backbone,
    }
    return TableEncoder(Record({name: torch.from_numpy(array) for name, array in arrays.items()}, fields)).to(device)


def encode_table(encoder: TableEncoder, table: Table, positions: Sequence[int], rows: np.ndarray) -> Any:
    """The features of some sorted rows. `positions` are those of the encoder's columns in this table."""
    import scipy.sparse

    if len(rows) == 0 and encoder.is_sparse:  # a process may get none
        return scipy.sparse.csr_array((0, encoder.dim), dtype=np.float32)
    record, own = encoder.to_record(), _by_kind(zip(positions, encoder.kinds, strict=True))
    fields, arrays = record.fields, {name: tensor.numpy() for name, tensor in record.tensors.items()}
    numbers = [table.numbers(at, gaps=True) for at in own["numbers"]]
    if encoder.is_plain and not any(map(table.count_gaps, positions)):
        return table.matrix(positions, rows)
    categories = []  # of each column: the rows' codes, and a one-hot row for each code
    for at, known in zip(own["categories"], fields["categories"], strict=True):
        codes, values = table.texts(at)
        categories.append((codes, one_hot(known, values)))
    width = len(numbers) + len(fields["with_gaps"]) if encoder.is_sparse else encoder.dim
    dense = table.zeros(len(rows), width, np.float32 if encoder.is_scaled else table.float_type(numbers))
    narrow = [(codes, hot.toarray().astype(dense.dtype)) for codes, hot in categories if not encoder.is_sparse]

    def dense_blocks(wanted: Any) -> list[np.ndarray]:
        filled = _fill_and_scale([values[wanted] for values in numbers], fields["with_gaps"], arrays) if numbers else []
        return filled + [hot.take(codes[wanted], 0) for codes, hot in narrow]

    fill_rows(dense, rows, dense_blocks)
    if not encoder.is_sparse:
        return dense
    blocks = [dense, *(hot[codes[rows]] for codes, hot in categories)]
    blocks += _text_blocks(encoder, table, own["text"], rows, arrays)
    return scipy.sparse.hstack(list(map(scipy.sparse.csr_array, blocks)), "csr", np.float32)


def _by_kind(columns: Iterable[tuple[int, str]]) -> dict[str, list[int]]:
    pairs = list(columns)
    return {kind: [at for at, own in pairs if own == kind] for kind in FEATURE_KINDS}


def _sorted_sample(values: np.ndarray, gaps: int) -> np.ndarray:
    """Evenly spaced values, none of them missing."""
    sample = values[:: math.ceil((len(values) - gaps) / _SAMPLE_ROWS)]
    sample = values if np.isnan(sample).all() else sample
    return np.sort(sample[~np.isnan(sample)].astype(np.float64))


def _fill_and_scale(columns: list[np.ndarray], with_gaps: list[int], arrays: Arrays) -> list[np.ndarray]:
    """The numbers, and the marks of their gaps, with a row for each example."""
    values = np.array(columns, np.float64)  # (d, rows)
    is_gap = np.isnan(values)
    np.copyto(values, arrays["medians"][:, None], where=is_gap)
    if "moments" in arrays:
        values -= arrays["moments"][:, :1]
        values /= arrays["moments"][:, 1:]
        values.clip(-_MOST_DEVIATIONS, _MOST_DEVIATIONS, values)
    return [values.T, is_gap[with_gaps].T]


def _text_blocks(
    encoder: TableEncoder, table: Table, positions: list[int], rows: np.ndarray, arrays: Arrays
) -> Iterator[Any]:
    fields = encoder.to_record().fields
    for index, at in enumerate(positions):
        texts, codes = _distinct_texts(table, [at], rows)
        for analyzer, terms in fields["terms"][index].items():
            if terms:
                yield _TEXT_SCALE * tfidf(analyzer, terms, arrays[f"idf.{index}.{analyzer}"], texts)[codes]
    if (backbone := fields["backbone"]) is not None:
        probe = embed_sentences(backbone, [_PROBE], encoder.device)[0]
        if probe.shape != arrays["probe"].shape or probe @ arrays["probe"] < 0.999:
            raise ValueError(f"{backbone} has other weights than when this encoder was made, so its features differ")
        yield _TEXT_SCALE * (_embed(backbone, table, positions, rows, encoder.device) - arrays["centre"])


def _moments(values: np.ndarray, sample: np.ndarray) -> tuple[float, float]:
    """The mean and standard deviation, winsorised at 1% each side, so that one outlier does not flatten the rest."""
    margin = math.ceil(len(sample) / 100) if len(sample) > 20 else 0
    low, high = sample[margin], sample[-1 - margin]
    if low < high:
        return (clipped := sample.clip(low, high)).mean(), clipped.std()
    spread = np.nanstd(values, dtype=np.float64) if np.nanmin(values) < np.nanmax(values) else max(abs(low), 1)
    return float(np.nanmean(values, dtype=np.float64)), float(spread)


def _distinct_texts(table: Table, positions: list[int], rows: np.ndarray) -> tuple[list[str], np.ndarray]:
    """The texts of these columns, joined, and each row's position among them."""
    columns = [table.texts(at) for at in positions]
    found, codes = np.unique(np.column_stack([codes[rows] for codes, _ in columns]), axis=0, return_inverse=True)
    texts = ["\n".join(values[code] for (_, values), code in zip(columns, own, strict=True)) for own in found.tolist()]
    return texts, codes.ravel()


def _embed(backbone: str, table: Table, positions: list[int], rows: np.ndarray, device: torch.device) -> np.ndarray:
    texts, codes = _distinct_texts(table, positions, rows)
    order = np.argsort(list(map(len, texts)))  # texts of like length need little padding
    steps = ([texts[at] for at in order[step]] for step in chunks(len(texts), _TEXTS_A_STEP))
    with progress_bar(len(texts), table.request.progress, unit="texts") as bar:
        parts = list(counted((embed_sentences(backbone, step, device) for step in steps), bar))
    return np.concatenate(parts)[order.argsort()[codes]]


def _as_table(data: Any, decimal: str | None) -> Table:
    import pandas as pd

    if not is_tabular(data):
        raise ValueError(f"a TableEncoder takes a DataFrame or a column of text, not this {type(data).__name__}")
    frame = data if is_frame(data) else pd.Series(data).to_frame(getattr(data, "name", None) or "text")
    table = frame_table(frame, Request(labelled=False, flags=dict.fromkeys(("ignore", "decimal", "thousands"))))
    table.decimal = decimal or "."
    return table
