"""The table of commands.

Each is the module of its name in this package, with `add_arguments(parser)` and `run(args, session)`. It gets
`--config`, `--device` and `--quiet` for free. It reports a user's mistake by raising ValueError or OSError.
"""

from dataclasses import dataclass


@dataclass(frozen=True)
class Command:
    summary: str
    distributed: bool = False  # whether every process of a torchrun job takes part; otherwise the first works alone


COMMANDS: dict[str, Command] = {
    "demo": Command("Tune a 1,000-class model on built-in data, with no download."),
    "tune": Command("Find the most accurate classifier, with nothing to choose, and save it.", distributed=True),
    "train": Command(
        "Fit a certified classifier with the settings given, or tune if there are none.", distributed=True
    ),
    "path": Command("Choose lam on held-out data, save the best model and draw the path.", distributed=True),
    "newton": Command("Follow and draw the coefficients of one score as lam changes."),
    "predict": Command("Write a model's predictions as CSV."),
    "evaluate": Command("Measure a model on labelled data.", distributed=True),
    "export": Command("Write a model as an ONNX graph, to serve it without torch."),
    "features": Command("Encode a folder of images once, to train on it many times.", distributed=True),
    "rpca": Command("Split a matrix into low rank plus sparse, or a video into background and foreground."),
}
