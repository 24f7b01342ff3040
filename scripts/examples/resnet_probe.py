"""A linear probe on a pretrained ResNet-18, for two folders of class folders. It needs timm.

python scripts/examples/resnet_probe.py photos/train photos/test --size 128
"""

import argparse

import timm
import torch
from torch.utils.data import DataLoader
from torchvision.datasets import ImageFolder

import tracenorm_torch as tn


def main(train: str, test: str, size: int = 224) -> dict[str, float]:
    backbone = timm.create_model("resnet18.a1_in1k", pretrained=True, num_classes=0)
    backbone.to("cuda" if torch.cuda.is_available() else "cpu")
    config = timm.data.resolve_model_data_config(backbone) | {"input_size": (3, size, size)}

    def loader(folder: str) -> DataLoader:
        images = ImageFolder(folder, timm.data.create_transform(**config))
        images.target_transform = images.classes.__getitem__  # names, since the folders may hold different classes
        return DataLoader(images, batch_size=64)

    head = tn.nn.linear_probe(backbone, loader(train), lam_ratio=0.02, seed=0)

    features, labels = tn.nn.collect_features(backbone, loader(test))
    return {"rank": head.rank, "gap": head.fit_info["gap"], "test accuracy": (head.predict(features) == labels).mean()}


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("train")
    parser.add_argument("test")
    parser.add_argument("--size", type=int, default=224, help="the side that images are cropped to")
    for name, value in main(**vars(parser.parse_args())).items():
        print(f"{name}: {value:.3g}")
