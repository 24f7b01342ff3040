"""From a table to its features, labels and weights."""

import warnings
from dataclasses import replace
from functools import partial

import numpy as np

from tracenorm_torch.features.tables.encoder import encode_table, fit_encoder
from tracenorm_torch.features.tables.kinds import nested_kind
from tracenorm_torch.features.tables.roles import describe_roles, inputs_from, roles_of
from tracenorm_torch.io.dataset import Dataset, Rows
from tracenorm_torch.io.labels import labels_in
from tracenorm_torch.io.limits import check_shape
from tracenorm_torch.io.tables.table import Table


def read_table(table: Table, vectors: str | None) -> tuple[Dataset, Rows]:
    """This process's share of the features, and the labels of all rows. A training table gets its encoder here.

    `vectors` names the column of vectors, if the user did.
    """
    check_shape(table.header.path, table.rows, table.header.width)
    request, header, roles = table.request, table.header, roles_of(table, vectors)
    rows, inputs, features = np.arange(table.rows), inputs_from(table, roles), list(roles.features)
    y = weights = encoder = None
    if roles.labels and inputs["are_targets"]:
        y = _read_numbers(table, roles.labels, rows)
    elif roles.labels:
        y, rows = _labelled_rows(table, roles.labels[0], rows)
    if roles.weights:
        weights = _read_numbers(table, roles.weights, rows)[:, 0]
    own = rows[request.processes.share(len(rows))]
    if "vectors" not in roles.features.values() and request.encodes:
        if request.like:
            encoder = request.like.get("encoder")
        else:
            encoder = fit_encoder(table, roles.features, request.text_backbone, request.device)
    if encoder is not None and len(features) == len(encoder.columns):
        X = encode_table(encoder.to(request.device), table, features, own)
        inputs |= encoder.inputs
        roles = replace(roles, features=dict(zip(features, encoder.kinds, strict=True)))
    else:
        X, encoder = _read_numbers(table, features, own), None
    kept = {header.name(at): _as_given(table, at, rows) for at in roles.kept}
    data = Dataset(X, y, len(rows), weights, inputs, encoder, kept=kept, roles=describe_roles(table, roles))
    keys = enumerate(header.names) if header.names else [(at, "") for at in roles.ids]
    ids = {name: partial(_as_given, table, at, rows) for at, name in keys if not nested_kind(table, at)}
    return data, Rows(table.shards if len(rows) == table.rows else [(header.path, len(rows))], ids)


def _read_numbers(table: Table, positions: list[int], rows: np.ndarray) -> np.ndarray:
    if len(positions) == 1 and nested_kind(table, positions[0]) == "vectors":
        return table.vectors(positions[0], rows)
    return table.matrix(positions, rows)


def _labelled_rows(table: Table, at: int, rows: np.ndarray) -> tuple[np.ndarray | None, np.ndarray]:
    """The labels, and the rows that have them. If none has, all rows stay."""
    if not (unlabelled := table.unlabelled(at)).any():
        return labels_in(table, at), rows
    if unlabelled.all():
        return None, rows
    warnings.warn(f"{table.header.path}: left out {unlabelled.sum():,} row(s) without a label", stacklevel=1)
    return labels_in(table, at)[~unlabelled], rows[~unlabelled]


def _as_given(table: Table, at: int, rows: np.ndarray) -> np.ndarray:
    if table.is_numeric(at):
        return table.column(at)[rows]
    codes, values = table.distinct(at)
    return np.fromiter(values, object)[codes[rows]]
