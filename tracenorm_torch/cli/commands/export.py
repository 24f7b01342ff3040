"""`tracenorm export`."""

from argparse import ArgumentParser, Namespace

from tracenorm_torch.checks import listed
from tracenorm_torch.cli.outputs import check_outputs
from tracenorm_torch.cli.session import Session
from tracenorm_torch.features.tables.encoder import TableEncoder
from tracenorm_torch.models.export import to_onnx
from tracenorm_torch.models.files import load_low_rank
from tracenorm_torch.models.low_rank import LowRankLinear
from tracenorm_torch.selection.evaluation import output_names
from tracenorm_torch.storage import replacing


def add_arguments(parser: ArgumentParser) -> None:
    add = parser.add_argument
    add("model", metavar="MODEL", help="a saved model")
    add("--out", metavar="ONNX", required=True, help="the file to write, such as model.onnx")
    add("--coverage", type=float, metavar="SHARE", help="add the output `accepted`, true for this share of usual rows")
    add("--dtype", choices=("float32", "float64"), default="float32", help="that of x (default: %(default)s)")


def run(args: Namespace, session: Session) -> None:
    check_outputs({"--out": args.out}, [args.model, args.config])
    model = load_low_rank(args.model)
    features = model.encoder.feature_names if isinstance(model.encoder, TableEncoder) else model.inputs.get("columns")
    notes = {"classes": list(output_names(model)), "class_names": model.inputs.get("class_names"), "features": features}
    exported = to_onnx(model, args.dtype, args.coverage, notes)
    exported.doc_string = f"x is {args.dtype} (rows, {model.in_features}): {_meaning_of_x(model, features)}"
    with replacing(args.out) as temporary:
        temporary.write_bytes(exported.SerializeToString())
    outputs = ", ".join(output.name for output in exported.graph.output)
    session.say(f"wrote {args.out}, with the outputs {outputs}\n{exported.doc_string}")


def _meaning_of_x(model: LowRankLinear, features: list[str] | None) -> str:
    if model.encoder is None or getattr(model.encoder, "is_plain", False):
        return f"the columns {listed(features)}, in this order" if features else "the features, as in training"
    source = "table" if isinstance(model.encoder, TableEncoder) else "images"
    dense = ".toarray()" * getattr(model.encoder, "is_sparse", False)
    return (
        f"the features that the model's encoder makes, and not the {source} as given. "
        f"The encoder is not in the graph: x = tn.load(MODEL).encoder.encode({source}){dense}"
    )
