"""--group-by: the group of each training row, from a column of the data or from a file."""

from argparse import Namespace
from dataclasses import replace

import numpy as np

from tracenorm_torch.cli.data import open_data, request_from
from tracenorm_torch.cli.images import ImageSet, names_images
from tracenorm_torch.cli.session import Session
from tracenorm_torch.io.dataset import Dataset
from tracenorm_torch.io.images.labels import read_image_labels
from tracenorm_torch.io.label_files import names_a_file
from tracenorm_torch.targets import distinct_labels

GROUPS = "groups"  # their name among the columns that a data set has `kept`


def open_with_groups(args: Namespace, session: Session, like: Dataset | None) -> Dataset | ImageSet:
    """The training data, with any groups as a kept column, so that they stay with their rows."""
    request, name = request_from(args, session), getattr(args, "group_by", None)
    if name is None:
        return open_data(args.data, request, args, session, like)
    is_column = not names_a_file(name)
    if is_column and names_images(args.data):
        raise ValueError(f"there is no file {name}: images take their groups from a file of names and groups")
    request = replace(request, keep=[name]) if is_column else replace(request, groups=name)
    data = open_data(args.data, request, args, session, like)
    with session.processes.failing_together():
        if isinstance(data, ImageSet):
            groups = read_image_labels(name, data.files, replace(request, label_sep=""))
        else:
            (groups,) = (data.kept or {}).values()
        return replace(data, kept={GROUPS: _checked(groups, f"--group-by {name}")})


def _checked(groups: np.ndarray, where: str) -> np.ndarray:
    """Without the blanks around a table's cells."""
    if groups.ndim != 1:
        raise ValueError(f"{where} must give one group a row, not an array of shape {groups.shape}")
    found, positions = distinct_labels(groups, where)
    names = [group.strip() if isinstance(group, str) else group for group in found]
    if "" in names:
        raise ValueError(f"{where} has an empty cell: every row needs a group")
    return np.array(names, dtype=object)[positions]
