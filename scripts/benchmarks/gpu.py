"""Check and time the package on a GPU within eight minutes. It needs no install, no network and no data.

python scripts/benchmarks/gpu.py
torchrun --standalone --nproc-per-node 8 scripts/benchmarks/gpu.py

The job is sized to the card, up to ImageNet's size. One JSON report is written as the run goes, and printed at its end.
Without a GPU it runs on the CPU at a small size.
"""

import argparse
import json
import os
import signal
import subprocess
import sys
import tempfile
import time
import traceback
from contextlib import redirect_stdout, suppress
from pathlib import Path

sys.path.insert(0, str(Path(__file__).resolve().parents[2]))

from gpu_parts import IMAGENET, Parts, has_gpu

from tracenorm_torch.runtime.collectives import launched_processes

SHARES = {  # of the time, in the order of running; what a part leaves goes to those after it
    "machine": 3,
    "fit": 6,
    "tune": 10,
    "probe": 8,
    "sparse_tune": 8,
    "sparse_probe": 6,
    "full_precision": 4,
    "float64": 4,
    "streamed_float16": 4,
    "images": 2,
}
ONE_PROCESS = ("probe", "sparse_probe")
POLLING_SECONDS, IMPORT_SECONDS = 0.5, 5


class Report:
    """The facts of each part, which are on disk as soon as they are known."""

    def __init__(self, path):
        self.path, self.parts = path, {}

    def add(self, part, **facts):
        self.parts.setdefault(part, {}).update(facts)
        if self.path is not None:
            draft = self.path.with_name(f"{self.path.name}.part")
            draft.write_text(json.dumps(self.parts, indent=2))
            draft.replace(self.path)


def schedule(parts, seconds):
    """Each part and the seconds that it may take."""
    deadline = time.monotonic() + seconds
    for index, part in enumerate(parts):
        yield part, max(0.0, deadline - time.monotonic()) * SHARES[part] / sum(map(SHARES.get, parts[index:]))


def supervise(report, part, command, own_report, seconds):
    """Run a part as a process of its own, so that a crash or a hang costs no other part, and copy what it reports."""
    started = time.monotonic()
    child = subprocess.Popen(command, stdout=subprocess.DEVNULL, start_new_session=True)
    try:
        while True:
            with suppress(subprocess.TimeoutExpired):
                child.wait(min(seconds, POLLING_SECONDS))
            if own_report.exists():
                report.add(part, **json.loads(own_report.read_text())[part])
            if child.returncode is not None or time.monotonic() >= started + seconds:
                break
        if child.returncode is None:
            report.add(part, outcome="out of time")
        elif report.parts.get(part, {}).get("outcome") is None:
            report.add(part, outcome=f"crashed with exit code {child.returncode}")
    finally:
        with suppress(ProcessLookupError):
            os.killpg(child.pid, signal.SIGKILL)  # with any workers of its own
        child.wait()
    report.add(part, wall_seconds=time.monotonic() - started)


def run_apart(args):
    report = Report(args.out)
    sizes = [f"--{name}={getattr(args, name)}" for name in IMAGENET if getattr(args, name) is not None]
    with tempfile.TemporaryDirectory() as folder:
        for part, seconds in schedule(args.parts, args.seconds):
            own_report = Path(folder, f"{part}.json")
            options = [
                "--in-process",
                f"--parts={part}",
                f"--seconds={seconds - IMPORT_SECONDS}",
                f"--out={own_report}",
                *sizes,
            ]
            supervise(report, part, [sys.executable, __file__, *options], own_report, seconds)
            print(f"{part}: {report.parts[part]['outcome']}", file=sys.stderr)
    return report


def run_in_process(args):
    with launched_processes(use_gpu=has_gpu()) as processes, redirect_stdout(sys.stderr):
        report = Report(args.out if processes.is_first else None)
        parts = Parts(processes, **{name: getattr(args, name) for name in IMAGENET})
        names = [part for part in args.parts if processes.size == 1 or part not in ONE_PROCESS]
        for part, seconds in schedule(names, args.seconds):
            try:
                outcome = parts.run(part, seconds, lambda part=part, **facts: report.add(part, **facts))
            except Exception:
                report.add(part, outcome="failed", error=traceback.format_exc())
                if processes.size > 1:  # the others may be waiting for this one
                    raise
            else:
                report.add(part, outcome=outcome)
    return report


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    for name in IMAGENET:
        parser.add_argument(
            f"--{name}", type=int, help="for each process; by default ImageNet's, with as many rows as fit"
        )
    parser.add_argument("--out", type=Path, default=Path("gpu-report.json"), help="default: %(default)s")
    parser.add_argument("--seconds", type=float, default=470, help="for all parts together; default: %(default)s")
    parser.add_argument("--parts", nargs="+", choices=SHARES, default=list(SHARES), help="default: all")
    parser.add_argument("--in-process", action="store_true", help="start no process for each part, as under torchrun")
    args = parser.parse_args()
    args.out = args.out.resolve()
    report = run_in_process(args) if args.in_process or "RANK" in os.environ else run_apart(args)
    if report.path is not None:
        print(json.dumps(report.parts, indent=2))
    return int(any(facts["outcome"] != "ok" for facts in report.parts.values()))


if __name__ == "__main__":
    sys.exit(main())
