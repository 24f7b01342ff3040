import numpy as np
import pytest
import timm
import torch
from PIL import Image
from torchvision import models

from tests.pictures import striped_images, stripes
from tracenorm_torch.features import BackboneEncoder, load_encoder
from tracenorm_torch.features.encoder_file import encoder_from_record
from tracenorm_torch.storage import Record

PHOTO = Image.fromarray(stripes(0.4, np.random.default_rng(0), 48, 72)).resize((450, 300), Image.Resampling.BICUBIC)


@pytest.fixture
def no_download(monkeypatch):
    """torchvision's models with seeded random weights."""

    def untrained(name, weights, build=models.get_model):
        print("Downloading")
        torch.manual_seed(0)
        return build(name)

    monkeypatch.setattr(models, "get_model", untrained)


def test_a_timm_model_gives_timms_own_features(tmp_path):
    network = timm.create_model("resnet18.a1_in1k", pretrained=True, num_classes=0).eval()
    prepare = timm.data.create_transform(**timm.data.resolve_model_data_config(network))
    with torch.no_grad():
        expected = network(prepare(PHOTO)[None])
    BackboneEncoder("timm/resnet18.a1_in1k").save(tmp_path / "encoder.safetensors")
    assert (tmp_path / "encoder.safetensors").stat().st_size < 1000
    features = load_encoder(tmp_path / "encoder.safetensors").encode([PHOTO])
    assert torch.cosine_similarity(features, expected) > 0.995


def test_a_torchvision_model_gives_what_its_classifier_is_fed(no_download, capsys):
    state = torch.get_rng_state()
    encoder = BackboneEncoder("resnet18")
    assert torch.equal(torch.get_rng_state(), state)
    assert not capsys.readouterr().out
    assert (encoder.name, encoder.dim) == ("torchvision/resnet18.IMAGENET1K_V1", 512)
    with torch.random.fork_rng(), torch.no_grad():
        network, fed = models.get_model("resnet18", None).eval(), []
        network.fc.register_forward_pre_hook(lambda _, inputs: fed.extend(inputs))
        network(models.ResNet18_Weights.DEFAULT.transforms()(PHOTO)[None])
    torch.testing.assert_close(encoder.encode([PHOTO]), fed[0] / fed[0].norm(), atol=2e-3, rtol=0)


@pytest.mark.parametrize(("name", "dim"), [("squeezenet1_1", 512), ("mobilenet_v3_small", 1024)])
def test_other_kinds_of_classifier_are_removed_too(no_download, name, dim):
    assert BackboneEncoder(name, image_size=32).encode([PHOTO, np.zeros((1, 1))]).shape == (2, dim)


@pytest.mark.parametrize(
    ("name", "cause"),
    [("resnet5", "Did you mean resnet50"), ("resnet18.v9", "IMAGENET1K_V1"), ("timm/resnet18.a1", "timm has no")],
)
def test_an_unknown_name_is_refused(name, cause):
    with pytest.raises(ValueError, match=cause):
        BackboneEncoder(name)


def test_a_file_cannot_point_timm_at_a_path(no_download, tmp_path):
    fields = BackboneEncoder("squeezenet1_1", image_size=32).to_record().fields
    encoder = encoder_from_record(Record(fields=fields | {"name": f"timm/local-dir:{tmp_path}"}))
    with pytest.raises(ValueError, match="timm has no pretrained model"):
        encoder.encode([PHOTO])


def test_a_failed_download_is_a_plain_error(monkeypatch):
    def offline(*args, **kwargs):
        raise ConnectionError("no network")

    monkeypatch.setattr(models, "get_model", offline)
    with pytest.raises(ValueError, match="cannot fetch the weights of torchvision/resnet18.*no network"):
        BackboneEncoder("resnet18")


def test_a_gpu_gets_bytes_and_is_never_waited_for(no_download, gpu):
    images, on_cpu = striped_images(2), BackboneEncoder("squeezenet1_1", image_size=32)
    encoder = on_cpu.to("cuda")
    syncs, uploaded = gpu.syncs, gpu.upload_bytes
    features = encoder.encode(images)
    assert gpu.syncs == syncs
    assert gpu.upload_bytes - uploaded <= 1.01 * images.nbytes
    torch.testing.assert_close(features.cpu(), on_cpu.encode(images), atol=2e-3, rtol=0)
