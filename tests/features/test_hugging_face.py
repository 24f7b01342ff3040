import sys
from pathlib import Path

import numpy as np
import pytest
import torch
from PIL import Image

from tests.pictures import stripes
from tracenorm_torch.features import BackboneEncoder, load_encoder

PHOTO = Image.fromarray(stripes(0.4, np.random.default_rng(0), 48, 72))
TOWER = {"hidden_size": 16, "num_hidden_layers": 1, "num_attention_heads": 2, "intermediate_size": 16}
VISION = TOWER | {"image_size": 32, "patch_size": 8}


@pytest.fixture(scope="module")
def transformers():
    return pytest.importorskip("transformers")


def vit(library):
    model = library.ViTForImageClassification(library.ViTConfig(**VISION))
    return model, library.ViTImageProcessor(size={"height": 32, "width": 32}), model.classifier


def resnet(library):
    model = library.ResNetForImageClassification(library.ResNetConfig(embedding_size=4, hidden_sizes=[8], depths=[1]))
    return model, library.ConvNextImageProcessor(size={"shortest_edge": 32}, crop_pct=0.8), model.classifier[1]


def save(parts, folder):
    for part in parts[:2]:
        part.save_pretrained(folder)
    return folder


@pytest.mark.parametrize("build", [vit, resnet])
def test_a_model_gives_what_its_classifier_is_fed(transformers, build, tmp_path):
    torch.manual_seed(0)
    model, processor, classifier = build(transformers)
    fed = []
    classifier.register_forward_pre_hook(lambda _, inputs: fed.extend(inputs))
    with torch.no_grad():
        model.eval()(**processor(images=PHOTO, return_tensors="pt"))
    BackboneEncoder(save((model, processor), tmp_path / "model")).save(tmp_path / "encoder")
    features = load_encoder(tmp_path / "encoder").encode([PHOTO])
    torch.testing.assert_close(features, fed[0] / fed[0].norm(), atol=5e-3, rtol=0)
    assert BackboneEncoder(tmp_path / "model", image_size=48).encode([PHOTO]).shape == features.shape


def test_weights_that_changed_under_the_same_name_are_refused(transformers, tmp_path):
    BackboneEncoder(save(resnet(transformers), tmp_path / "model")).save(tmp_path / "encoder")
    save(resnet(transformers), tmp_path / "model")
    with pytest.raises(ValueError, match="other weights than when this encoder was made"):
        load_encoder(tmp_path / "encoder").encode([PHOTO])


class Payload:
    def __reduce__(self):
        return Path.touch, (Path("ran"),)


def test_a_cached_repository_without_safetensors_loads_from_its_folder_and_runs_no_code(
    transformers, tmp_path, monkeypatch
):
    repository = tmp_path / "models--someone--resnet"
    model, *_ = parts = resnet(transformers)
    folder = save(parts, repository / "snapshots" / ("a" * 40))
    expected = BackboneEncoder(folder).encode([PHOTO])
    (folder / "model.safetensors").unlink()
    torch.save(model.state_dict(), folder / "pytorch_model.bin")
    (repository / "refs").mkdir()
    (repository / "refs" / "main").write_text(folder.name)
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("huggingface_hub.constants.HF_HUB_CACHE", str(tmp_path))
    monkeypatch.setattr("huggingface_hub.constants.HF_HUB_OFFLINE", True)
    load, asked = transformers.AutoModel.from_pretrained, []
    monkeypatch.setattr(
        transformers.AutoModel, "from_pretrained", lambda at, **more: asked.append(at) or load(at, **more)
    )

    torch.testing.assert_close(BackboneEncoder("someone/resnet").encode([PHOTO]), expected)
    assert asked == [str(folder)]  # only a repository's name can start a conversion
    torch.save(Payload(), folder / "pytorch_model.bin")
    with pytest.raises(ValueError, match="someone/resnet"):
        BackboneEncoder("someone/resnet").encode([PHOTO])
    assert not Path("ran").exists()


def test_a_processor_that_swaps_channels_is_not_imitated_in_silence(transformers, tmp_path):
    transformers.MobileViTImageProcessor().save_pretrained(tmp_path)
    with pytest.raises(ValueError, match="more than resizing, cropping and scaling"):
        BackboneEncoder(tmp_path)


def test_a_missing_extra_is_named(monkeypatch):
    monkeypatch.setitem(sys.modules, "transformers", None)
    with pytest.raises(ValueError, match=r"pip install 'tracenorm-torch\[transformers\]'"):
        BackboneEncoder("facebook/dinov2-small")
