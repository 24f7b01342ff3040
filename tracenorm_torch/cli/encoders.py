"""The flags that choose an encoder of images."""

from argparse import ArgumentParser, BooleanOptionalAction, Namespace
from dataclasses import fields
from typing import Any

from tracenorm_torch.cli.config import as_flag
from tracenorm_torch.cli.session import Session
from tracenorm_torch.features import BackboneEncoder, FeatureFolder, FisherEncoder, load_encoder
from tracenorm_torch.features.base import ENCODER, ImageEncoder
from tracenorm_torch.features.folder import is_feature_folder
from tracenorm_torch.features.settings import FisherSettings
from tracenorm_torch.models.files import load_low_rank
from tracenorm_torch.storage import PathLike

_SETTINGS = [field.name for field in fields(FisherSettings)]


def add_encoder_arguments(parser: ArgumentParser) -> None:
    group = parser.add_argument_group("encoding images (by default, Fisher vectors that suit their size and colour)")
    source = group.add_mutually_exclusive_group()
    source.add_argument(
        "--backbone",
        metavar="NAME",
        help="a pretrained network: resnet50, timm/resnet18.a1_in1k, facebook/dinov2-small",
    )
    source.add_argument("--encoder", metavar="PATH", help="use the encoder of this feature folder, model or file")
    group.add_argument("--image-size", type=int, metavar="N", help="resize images to about N x N pixels")
    group.add_argument("--components", type=int, metavar="K", help="Gaussians in each mixture")
    group.add_argument("--descriptor-dim", type=int, metavar="D", help="a descriptor's length after PCA (default: 64)")
    group.add_argument("--color", action=BooleanOptionalAction, help="add colour statistics to RootSIFT")
    group.add_argument("--pyramid", metavar="LEVELS", help="rows x columns to pool over, as in 1x1,3x1 (default: 1x1)")
    group.add_argument("--positions", action=BooleanOptionalAction, help="append positions to descriptors (default)")
    group.add_argument("--cell", type=int, metavar="N", help="a patch is 4 x 4 cells of N pixels")
    group.add_argument("--stride", type=int, metavar="N", help="pixels from one patch to the next")
    group.add_argument("--scales", type=int, metavar="N", help="sizes of the image to describe (default: 3)")
    group.add_argument("--power", type=float, metavar="P", help="exponent of the power normalisation (default: 0.5)")


def encoder_flags(args: Namespace) -> dict[str, Any]:
    """The flags above that were given."""
    names = ("backbone", "encoder", *_SETTINGS)
    return {name: value for name in names if (value := getattr(args, name, None)) is not None}


def encoder_options(args: Namespace) -> dict[str, Any]:
    """All that decides which encoder the flags lead to."""
    given = _consistent_flags(args)
    if "encoder" in given:
        return {"encoder": _stored_encoder(args.encoder).fingerprint()}
    return given if "backbone" in given else given | {"seed": args.seed or 0}


def make_encoder(args: Namespace, files: list[str], session: Session) -> ImageEncoder:
    given = _consistent_flags(args)
    if "encoder" in given:
        return _stored_encoder(args.encoder).to(session.device)
    encoder: ImageEncoder
    if "backbone" in given:
        encoder = BackboneEncoder(args.backbone, image_size=args.image_size, device=session.device)
    else:
        session.say(f"fitting the encoder on a sample of {len(files):,} images")
        encoder = FisherEncoder.fit(
            files, **given, skip_unreadable=args.skip_unreadable, seed=args.seed or 0, device=session.device
        )
    session.say(f"{encoder.dim:,} features from {encoder}")
    return encoder


def _stored_encoder(path: PathLike) -> ImageEncoder:
    if is_feature_folder(path):
        return FeatureFolder.open(path).encoder
    encoder = load_encoder(path) if ENCODER.is_kind_of(path) else load_low_rank(path).encoder
    if not isinstance(encoder, ImageEncoder):
        raise ValueError(f"{path} holds no encoder of images")
    return encoder


def check_flags_describe(folder: FeatureFolder, args: Namespace) -> None:
    """One config may serve both `features` and `train`, but no flag can change features that are already made."""
    made = folder.options | folder.encoder.to_record().fields.get("settings", {})
    made["encoder"] = folder.encoder.fingerprint()
    for name, value in encoder_options(args).items():
        if name != "seed" and value not in (made.get(name), folder.options.get(name)):
            raise ValueError(
                f"{folder.path} is already encoded, and not with {as_flag(name)} {getattr(args, name)}: "
                "leave that setting out, or name the images"
            )


def _consistent_flags(args: Namespace) -> dict[str, Any]:
    given = encoder_flags(args)
    for source, allowed in (("encoder", ()), ("backbone", ("image_size",))):
        if source in given and (unused := [name for name in given if name not in (source, *allowed)]):
            raise ValueError(f"{as_flag(unused[0])} is for fitting Fisher vectors, so it cannot go with --{source}")
    return given
