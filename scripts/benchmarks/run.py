"""Run a benchmark: python scripts/benchmarks/run.py COMMAND [--help]. docs/benchmarks.md has the method."""

import argparse
import importlib
import sys

# Each command is a file of this folder, whose main() reads sys.argv and may return an exit code.
COMMANDS = {
    "tasks": "build a task's folder from its public source",
    "headline": "tn.tune beside its rivals: accuracy, calibration, size and time",
    "serving": "a tuned model's refit, the rows that it accepts, and the time for one row",
    "classes": "how tn.tune grows with the number of classes",
    "sparse_square": "the memory of a sparse fit with 32,000 rows, features and classes",
    "peers": "tn.fit beside other solvers of the trace-norm problem",
    "tables": "the time to read a CSV file, and the accuracy on a table",
    "gpu": "check and time everything on a GPU",
}


def main(words):
    parser = argparse.ArgumentParser(description=__doc__)
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")
    for name, purpose in COMMANDS.items():
        commands.add_parser(name, help=purpose)
    name = parser.parse_args(words[:1]).command
    sys.argv = [f"run.py {name}", *words[1:]]
    return importlib.import_module(name).main()


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
