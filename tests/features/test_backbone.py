import numpy as np
import pytest
import timm
import torch
from PIL import Image
from torchvision import models

from tests.pictures import striped_images, stripes, write_class_folders
from tracenorm_torch.features import BackboneEncoder, FeatureFolder, load_encoder, write_features
from tracenorm_torch.features.backbones.classifiers import describe_timm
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


@pytest.mark.parametrize("photo", [PHOTO, PHOTO.rotate(90, expand=True).convert("L")], ids=["wide", "tall grey"])
@pytest.mark.parametrize("crop_pct", [0.8, 1.0, 1.25])
@pytest.mark.parametrize("shape", [(120, 120), (160, 120)])
@pytest.mark.parametrize("crop_mode", ["center", "squash", "border"])
def test_images_are_prepared_as_timm_prepares_them(crop_mode, shape, crop_pct, photo):
    config = {"input_size": (3, *shape), "crop_mode": crop_mode, "crop_pct": crop_pct, "interpolation": "bicubic"}
    config |= {"mean": (0.4, 0.5, 0.6), "std": (0.3, 0.2, 0.1)}
    network = torch.nn.Flatten()
    network.pretrained_cfg = config
    expected = timm.data.create_transform(**config)(photo.convert("RGB")).flatten()
    assert torch.cosine_similarity(BackboneEncoder(network).encode([photo]), expected[None]) > 0.97


def test_a_timm_name_brings_its_crop_mode_but_a_released_file_keeps_its_own():
    name, steps = describe_timm("timm/coat_lite_medium_384")
    assert steps.crop_mode == "squash"
    released = {"resize": 384, "crop": 384, "interpolation": "bicubic", "mean": steps.mean, "std": steps.std}
    record = Record(fields={"kind": "backbone", "name": name, "dim": 512, "preprocessing": released})
    encoder = encoder_from_record(record)
    assert encoder.to_record() == record
    assert encoder.resized(PHOTO) == PHOTO.resize((384, 384), Image.Resampling.BICUBIC, box=(75, 0, 375, 300))


class OwnNetwork(torch.nn.Module):
    def __init__(self):
        super().__init__()
        self.layers = torch.nn.Sequential(torch.nn.Conv2d(3, 2, 5), torch.nn.BatchNorm2d(2), torch.nn.Dropout())

    def forward(self, images):
        return self.layers(images).view(len(images), 2 * 4 * 8)


def test_a_users_module_is_left_as_it_was_and_must_be_handed_over_after_loading(tmp_path):
    network, photos = OwnNetwork(), write_class_folders(tmp_path / "photos", 1)
    encoder = BackboneEncoder(network, image_size=(8, 12), crop_pct=1, mean=0.5, std=[1, 2, 4])
    features = write_features(photos, tmp_path / "out", encoder).X.to_dense()
    assert network.training
    pixels = torch.randint(256, (2, 3, 8, 12), dtype=torch.uint8)
    expected = network.eval()((pixels / 255 - 0.5) / torch.tensor([1, 2, 4])[:, None, None])
    torch.testing.assert_close(encoder.encode(pixels), torch.nn.functional.normalize(expected))
    loaded = FeatureFolder.open(tmp_path / "out").encoder
    with pytest.raises(ValueError, match="your own OwnNetwork.*use_network"):
        loaded.encode(photos)
    with pytest.raises(ValueError, match="other weights"):
        loaded.use_network(OwnNetwork())
    loaded.use_network(network)
    torch.testing.assert_close(loaded.encode(photos), features)


@pytest.mark.parametrize(
    ("network", "keywords", "cause"),
    [
        (OwnNetwork(), {}, "cannot take images of size 224 x 224; set image_size"),
        (torch.nn.Flatten(0), {}, "a row of features for each image"),
        (torch.nn.Flatten(), {"std": 0}, "std must be above 0"),
        (torch.nn.Flatten(), {"mean": [0, 1]}, "red, green and blue"),
        (torch.nn.Flatten(), {"crop_mode": "fit"}, "crop_mode"),
        (len, {}, "name or an nn.Module"),
    ],
)
def test_a_module_or_setting_that_cannot_work_is_named(network, keywords, cause):
    with pytest.raises(ValueError, match=cause):
        BackboneEncoder(network, **keywords)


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
