"""The outputs of real backbones, and the batches of real loaders."""

import pickle
from types import SimpleNamespace

import pytest
import torch
from torch import nn
from torch.testing import assert_close

import tracenorm_torch as tn

TOKENS = torch.randn(24, 5, 4, generator=torch.Generator().manual_seed(0))
LABELS = torch.arange(24) % 3
IDS = torch.randint(2, 9, (24, 5), generator=torch.Generator().manual_seed(0))
MASK = (torch.arange(5) < 3 + LABELS[:, None]).long()


class Backbone(nn.Module):
    def __init__(self, function):
        super().__init__()
        self.function = function

    def forward(self, x):
        return self.function(x)


class Text(nn.Module):
    def forward(self, input_ids=None, past=None, attention_mask=None, token_type_ids=None):
        return input_ids * attention_mask + (0 if token_type_ids is None else 0.5 * token_type_ids)


@pytest.mark.parametrize(
    ("function", "options", "expected"),
    [
        (lambda x: x.mean(1)[..., None, None], {}, TOKENS.mean(1)),
        (lambda x: x, {}, TOKENS.flatten(1)),
        (lambda x: x, {"pooling": "mean"}, TOKENS.mean(1)),
        (lambda x: x[:, 0, 0], {}, TOKENS[:, 0, :1]),
        (lambda x: {"last_hidden_state": x, "pooler_output": x[:, 1]}, {}, TOKENS[:, 1]),
        (lambda x: {"last_hidden_state": x, "pooler_output": x[:, 1]}, {"output": "last_hidden_state"}, TOKENS[:, 0]),
        (lambda x: SimpleNamespace(last_hidden_state=x, pooler_output=None), {}, TOKENS[:, 0]),
        (lambda x: {"last_hidden_state": x, "past_key_values": ()}, {}, TOKENS[:, -1]),
        (lambda x: {"last_hidden_state": x.mT[..., None]}, {}, TOKENS.mean(1)),
        (lambda x: {"layer4": x}, {}, TOKENS.flatten(1)),
        (lambda x: (x, x[:, 2]), {}, TOKENS[:, 2]),
        (lambda x: (x, (x, x)), {"output": 0, "pooling": "last"}, TOKENS[:, -1]),
    ],
)
def test_the_head_takes_the_backbones_output_as_the_probe_did(function, options, expected):
    backbone, batches = Backbone(function), [(TOKENS, LABELS)]
    assert_close(tn.nn.collect_features(backbone, batches, **options)[0], expected)
    head = tn.nn.linear_probe(backbone, batches, lam_ratio=0.5, tol=0.1, **options)
    scores = expected @ head.weight.T + head.bias
    assert head.rank > 0
    assert_close(nn.Sequential(backbone, head)(TOKENS), scores)
    assert_close(head(expected), scores)
    assert torch.equal(head.predict(backbone(TOKENS)), scores.argmax(1))


def test_a_head_pools_again_after_saving_pickling_or_tracing(tmp_path):
    maps = TOKENS[..., None]
    head = tn.nn.linear_probe(nn.Identity(), [(maps, LABELS)], lam_ratio=0.05, tol=0.1)
    head.save(tmp_path / "head")
    loaded = tn.nn.ProbeHead.from_model(tn.load(tmp_path / "head"))
    assert loaded.fit_info == head.fit_info
    for twin in (loaded, pickle.loads(pickle.dumps(head)), torch.fx.symbolic_trace(head)):
        assert torch.equal(twin(maps), head(maps))


@pytest.mark.parametrize(
    ("batch", "expected"),
    [
        ({"input_ids": IDS, "attention_mask": MASK, "labels": LABELS, "text": ["a"] * 24}, IDS * MASK),
        ((IDS, MASK, LABELS), IDS * MASK),
        ((IDS, MASK, MASK, LABELS, -LABELS), (IDS + 0.5) * MASK),
    ],
)
def test_masks_reach_the_backbone(batch, expected):
    X, y = tn.nn.collect_features(Text(), [batch])
    assert torch.equal(X, expected)
    assert y.tolist() == LABELS.tolist()


def test_a_backbone_gets_all_the_inputs_that_it_requires():
    X, y = tn.nn.collect_features(nn.CosineSimilarity(), [(TOKENS, -TOKENS, LABELS)])
    assert_close(X, -torch.ones(24, 4))
    assert y.tolist() == LABELS.tolist()


class Decoder(nn.Module):
    is_causal = True

    def forward(self, input_ids, attention_mask):
        return {"last_hidden_state": TOKENS.masked_fill(attention_mask[..., None] == 0, torch.nan)}


@pytest.mark.parametrize("mask", [MASK, MASK.flip(1)], ids=["right", "left"])
@pytest.mark.parametrize(
    ("pooling", "pool"), [(None, lambda x: x[-1]), ("first", lambda x: x[0]), ("mean", lambda x: x.mean(0))]
)
def test_pooling_leaves_out_padding_on_either_side(mask, pooling, pool):
    expected = torch.stack([pool(tokens[real == 1]) for tokens, real in zip(TOKENS, mask, strict=True)])
    for batch in ((IDS, mask, LABELS), {"input_ids": IDS, "attention_mask": mask, "labels": LABELS}):
        assert_close(tn.nn.collect_features(Decoder(), [batch], pooling=pooling)[0], expected)


def test_a_head_that_pooled_around_padding_needs_the_mask_again():
    batches, output = [(IDS, MASK, LABELS)], Decoder()(IDS, MASK)
    head = tn.nn.linear_probe(Decoder(), batches, lam_ratio=0.5, tol=0.1)
    assert_close(head(output, attention_mask=MASK), head(tn.nn.collect_features(Decoder(), batches)[0]))
    with pytest.raises(ValueError, match="pass attention_mask="):
        head.predict(output)


@pytest.mark.parametrize(
    ("function", "options", "message"),
    [
        (lambda x: {"a": x, "b": x}, {}, r"keys \['a', 'b'\]: pass output="),
        (lambda x: (x, (x, x)), {}, "tuple of length 2: pass output="),
        (lambda x: {"a": x}, {"output": "b"}, "at output='b', not a dict with the keys"),
        (lambda x: x, {"pooling": "max"}, "pooling must be one of"),
    ],
)
def test_an_output_that_cannot_be_read_is_described(function, options, message):
    with pytest.raises(ValueError, match=message):
        tn.nn.collect_features(Backbone(function), [(TOKENS, LABELS)], **options)
