import re

import pytest
import torch
from torch import nn

import tracenorm_torch as tn


@pytest.mark.parametrize(
    ("loss", "advice"),
    [
        (nn.CrossEntropyLoss(), "loss=tn.losses.Multinomial()"),
        (nn.CrossEntropyLoss, "loss=tn.losses.Multinomial()"),
        (nn.functional.cross_entropy, "loss=tn.losses.Multinomial()"),
        (nn.CrossEntropyLoss(label_smoothing=0.1), "loss=tn.losses.Multinomial(label_smoothing=0.1)"),
        (nn.CrossEntropyLoss(torch.tensor([1.0, 2.5])), "loss=tn.losses.Multinomial(), class_weight={0: 1, 1: 2.5}"),
        (nn.NLLLoss(ignore_index=0), "loss=tn.losses.Multinomial(), and leave out the rows whose label is 0"),
        (nn.MSELoss(), "loss=tn.losses.Squared()"),
        (nn.BCEWithLogitsLoss(), "loss=tn.losses.Logistic()"),
        (nn.HuberLoss(delta=0.5), "loss=tn.losses.Huber(delta=0.5)"),
    ],
)
def test_a_loss_of_torch_is_answered_with_what_to_write(loss, advice):
    with pytest.raises(ValueError, match=re.escape(f"write {advice}")):
        tn.fit(torch.eye(2), [0, 1], loss=loss)
