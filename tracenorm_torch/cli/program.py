"""Runs one command, and turns the way it ends into a message and an exit code."""

import os
import re
import sys
import time
import warnings
from argparse import Namespace
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from importlib import import_module

import torch
from tqdm import tqdm

from tracenorm_torch.cli.arguments import parse
from tracenorm_torch.cli.commands import COMMANDS
from tracenorm_torch.cli.session import NoResultError, Session
from tracenorm_torch.runtime.collectives import ALONE, RankLostError, launched_processes
from tracenorm_torch.runtime.devices import as_device
from tracenorm_torch.runtime.memory import out_of_memory_cause

MISTAKE, RANK_LOST, OUT_OF_MEMORY, NO_RESULT, INTERRUPTED, BROKEN_PIPE = 2, 3, 4, 5, 130, 141
_SECONDS_FOR_FIRST_TO_SPEAK = 5


def main(argv: Sequence[str] | None = None) -> int:
    """Run `tracenorm` with these arguments (by default the process's own) and return its exit code."""
    with _plain_warnings(), ExitStack() as job:  # a failure is told before this process leaves the job
        try:
            _run(parse(sys.argv[1:] if argv is None else argv), job)
            sys.stdout.flush()
        except SystemExit as request:  # --help, --version and --check-only
            return int(request.code or 0)
        except BrokenPipeError:
            os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())  # or Python's last flush would complain
            return BROKEN_PIPE
        except KeyboardInterrupt:
            return _fail("interrupted", INTERRUPTED)
        except RankLostError as error:
            return _fail(f"error: {error}", RANK_LOST)
        except NoResultError as error:
            return _fail(f"error: {error}", NO_RESULT)
        except Exception as error:
            if (shortage := out_of_memory_cause(error)) is not None:
                return _fail(f"error: out of memory. {_allocators_words(shortage)}".rstrip(), OUT_OF_MEMORY)
            if not isinstance(error, ValueError | OSError):
                raise
            return _fail(f"error: {_cause(error)}", MISTAKE)
    return 0


def _run(args: Namespace, job: ExitStack) -> None:
    wanted = args.device or ("cuda" if torch.cuda.is_available() else "cpu")
    processes = ALONE
    if COMMANDS[args.command].distributed:
        if wanted.startswith("cuda:") and int(os.environ.get("LOCAL_WORLD_SIZE", "1")) > 1:
            raise ValueError(f"each process takes a GPU of its own: give --device cuda, not {wanted}")
        processes = job.enter_context(launched_processes(use_gpu=wanted.startswith("cuda")))
    elif not _is_first_process():
        return
    with processes.failing_together():
        import_module(f"{__package__}.commands.{args.command}").run(
            args, Session(as_device(wanted), processes, args.quiet)
        )


def _fail(message: str, code: int) -> int:
    if code in (MISTAKE, NO_RESULT) and not _is_first_process() and "TORCHELASTIC_RUN_ID" in os.environ:
        # If the first process has met the same mistake, it says so and torchrun ends this one before it repeats it.
        time.sleep(_SECONDS_FOR_FIRST_TO_SPEAK)
    if code != INTERRUPTED or _is_first_process():
        print(f"tracenorm: {message}", file=sys.stderr, flush=True)
    return code


def _cause(error: Exception) -> str:
    if isinstance(error, OSError) and error.strerror:
        return error.strerror if error.filename is None else f"{error.filename}: {error.strerror}"
    return str(error)


def _allocators_words(error: BaseException) -> str:
    """The first line, without the place in torch's source that opens it."""
    return re.sub(r"^\[enforce fail at .*?\. (?=\w+Allocator)", "", str(error).partition("\n")[0])


def _is_first_process() -> bool:
    return "WORLD_SIZE" not in os.environ or os.environ.get("RANK", "0") == "0"


@contextmanager
def _plain_warnings() -> Iterator[None]:
    def show(message: Warning | str, *origin: object, **more: object) -> None:
        if _is_first_process():
            tqdm.write(f"tracenorm: warning: {message}", file=sys.stderr)

    earlier, warnings.showwarning = warnings.showwarning, show
    try:
        yield
    finally:
        warnings.showwarning = earlier
