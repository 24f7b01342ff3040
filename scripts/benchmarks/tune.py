"""Run tn.tune with default settings, and measure its model on each task's test set.

    python scripts/benchmarks/tune.py TASK [TASK ...] [--device cuda] [--table]

TASK is a folder as tasks.py writes it. The time is also given in dense gradients, as main_job.py measures them.
"""

import argparse
import tempfile
from pathlib import Path

import torch
from main_job import dense_gradient_seconds
from tasks import load

import tracenorm_torch as tn


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("tasks", type=Path, nargs="+")
    parser.add_argument("--device", default="cpu")
    parser.add_argument("--table", action="store_true", help="print what was tried")
    arguments = parser.parse_args()
    for task in arguments.tasks:
        X, y, X_test, y_test = load(task)
        unit = dense_gradient_seconds(X, torch.from_numpy(y), arguments.device)
        tuned = tn.tune(X, y, device=arguments.device)
        model, report = tuned.model, tn.evaluate(tuned.model, X_test, y_test)
        with tempfile.TemporaryDirectory() as folder:
            model.save(file := Path(folder, "model.safetensors"))
            size = file.stat().st_size
        dense_size = model.in_features * model.out_features * model.left.itemsize
        if arguments.table:
            print(tuned)
        print(
            f"{task.name}: accuracy {report['accuracy']:.2%}, calibration error {report['ece']:.3f}, "
            f"rank {model.rank}, {size / 1e6:.2f} MB ({dense_size / 1e6:.2f} dense), {tuned.seconds:.1f} s, "
            f"{tuned.seconds / unit:.0f} gradients, {tuned.best.status} at a gap of {tuned.best.gap:.0e}, "
            f"{tuned.settings}",
            flush=True,
        )


if __name__ == "__main__":
    main()
