"""Compress a pretrained ResNet-18's last layer in three ways, and score each on images that it has not seen.

python scripts/benchmarks/compression.py FOLDER_OF_CLASS_FOLDERS
"""

import argparse

import timm
import torch
from torch.utils.data import DataLoader, Subset
from torchvision.datasets import ImageFolder

import tracenorm_torch as tn


def main(folder: str, count: int, size: int) -> None:
    network = timm.create_model("resnet18.a1_in1k", pretrained=True)
    dense, network.fc = network.fc.requires_grad_(False), torch.nn.Identity()
    config = timm.data.resolve_model_data_config(network) | {"input_size": (3, size, size)}
    images = ImageFolder(folder, timm.data.create_transform(**config))
    chosen = torch.randperm(len(images), generator=torch.Generator().manual_seed(0))[:count].tolist()
    seen, unseen = tn.nn.collect_features(network, DataLoader(Subset(images, chosen), 100))[0].chunk(2)

    by_norm = tn.nn.compress(dense, dense, seen, lam_ratio=0.01, seed=0).layer
    layers = {
        "from_linear": tn.LowRankLinear.from_linear(dense, by_norm.rank),
        "compress, lam_ratio": by_norm,
        "compress, rank": tn.nn.compress(dense, dense, seen, rank=by_norm.rank).layer,
    }
    outputs = dense(unseen)
    for name, layer in layers.items():
        error = (layer(unseen) - outputs).norm() / (outputs - outputs.mean(0)).norm()
        print(f"{name:>20}: rank {layer.rank}, error {error:.3f}")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("folder")
    parser.add_argument("--count", type=int, default=2000, help="images; half are held out")
    parser.add_argument("--size", type=int, default=64)
    main(**vars(parser.parse_args()))
