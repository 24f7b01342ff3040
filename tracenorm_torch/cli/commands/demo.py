"""`tracenorm demo`: three-digit numbers, put together from scikit-learn's handwritten digits."""

import shlex
from argparse import ArgumentParser, Namespace
from zipfile import ZipFile

import numpy as np

import tracenorm_torch as tn
from tracenorm_torch.checks import check_count, check_number
from tracenorm_torch.cli.commands.tune import report_tuning
from tracenorm_torch.cli.outputs import SIGNATURE, DefaultName, check_outputs, figure_path, name_beside, save_model
from tracenorm_torch.cli.report import report_fit, size_in_words
from tracenorm_torch.cli.session import Session
from tracenorm_torch.cli.training import Training
from tracenorm_torch.io.dataset import Dataset
from tracenorm_torch.storage import replacing

_TRAINING_EXAMPLES_PER_CLASS, _TEST_EXAMPLES_PER_CLASS = 8, 3


def add_arguments(parser: ArgumentParser) -> None:
    add = parser.add_argument
    out = DefaultName("demo.safetensors")
    add("--out", metavar="MODEL", default=out, help="where to save the model (default: %(default)s)")
    add("--lam-ratio", type=float, metavar="R", help="fit once, at this share of lambda_max (default: tune)")
    add("--digits", type=int, choices=(1, 2, 3), default=3, help="digits in each number (default: 3)")
    add("--seed", type=int, default=0, help="for the choice of digits and for the solver (default: 0)")
    add("--json", action="store_true", help="print the report as one JSON object")


def run(args: Namespace, session: Session) -> None:
    if args.lam_ratio is not None:
        check_number("--lam-ratio", args.lam_ratio, least=0)
    check_count("--seed", args.seed, least=0)
    test_file = name_beside(args.out, "-test.npz")
    plot = figure_path(None, args.out) if args.lam_ratio is None else None
    check_outputs({"--out": args.out, "the test data": test_file, "the plot": plot}, [args.config])
    train, test = handwritten_numbers(args.digits, args.seed)
    session.say(
        f"Learning to read {10**args.digits:,} handwritten numbers from {train.total_rows:,} examples "
        f"of {train.X.shape[1]} pixels. The test set is made of other digits.\n"
    )
    with replacing(test_file) as temporary, temporary.open("w+b") as file:
        np.savez_compressed(file, X=test.X, y=np.asarray(test.y))
        with ZipFile(file, "a") as archive:
            archive.comment = SIGNATURE.encode()
    training = Training(train, test)
    options = {"seed": args.seed, "device": session.device, "progress": session.progress}
    if args.lam_ratio is None:
        session.say("Tuning: it tries plain L2 logistic regression, then whitening, then a low rank.\n")
        result = training.fit(tn.tune, **options)
        report_tuning(result, training, args, session, plot)
    else:
        result = training.fit(tn.fit, lam_ratio=args.lam_ratio, **options)
        save_model(result, train, args, session)
        report_fit(result, test, args, session)
    model, files = result.model, shlex.join([args.out, test_file])
    dense = size_in_words(model.in_features * model.out_features * model.left.element_size())
    session.say(
        f"\nThe gap proves how near the optimum this model is. Its weights would take {dense} at full rank.\n"
        "Try next (in a checkout, `scripts/run` stands for `tracenorm`):\n"
        f"  tracenorm predict {files} --top 3\n"
        f"  tracenorm evaluate {files}\n"
        "  tracenorm tune table.csv --labels COLUMN\n"
        "  tracenorm tune photos/train --test photos/test"
    )


def handwritten_numbers(digits: int, seed: int) -> tuple[Dataset, Dataset]:
    """Training and test examples of every number with so many digits. No source image is in both."""
    from sklearn.datasets import load_digits

    images, values = load_digits(return_X_y=True)
    images, random = (images / 16).astype(np.float32), np.random.default_rng(seed)
    is_test = random.permutation(len(images)) < len(images) // 4

    def examples(pool: np.ndarray, per_class: int) -> Dataset:
        numbers = np.repeat(np.arange(10**digits), per_class)
        wanted = numbers[:, None] // 10 ** np.arange(digits)[::-1] % 10  # (n, digits)
        sources = np.empty_like(wanted)
        for digit in range(10):
            sources[wanted == digit] = random.choice(np.flatnonzero(pool & (values == digit)), (wanted == digit).sum())
        return Dataset(images[sources].reshape(len(numbers), -1), numbers, len(numbers))

    return examples(~is_test, _TRAINING_EXAMPLES_PER_CLASS), examples(is_test, _TEST_EXAMPLES_PER_CLASS)
