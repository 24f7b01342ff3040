"""Text files: decoded, with plain newlines, and refused where they are not text."""

import codecs
import io
from collections.abc import Iterable, Iterator
from itertools import chain, islice
from pathlib import Path
from typing import AnyStr

from tracenorm_torch.io.dataset import Request
from tracenorm_torch.io.files import opened, reporting_damage
from tracenorm_torch.io.limits import MAX_LINE_CHARACTERS

Line = tuple[int, str]  # its number in the file, counting from 1, and its text
_BLOCK_CHARACTERS = 2**18
_AS_NUL = "tracenorm_torch.nul"  # bytes that cannot be decoded become NUL, which text never holds either
codecs.register_error(_AS_NUL, lambda error: ("\0", error.end))


def blocks_of(path: Path, request: Request, start: int = 1) -> Iterator[str]:
    """The text from line `start` on, in blocks of whole lines."""
    encoding = request.encoding or "UTF-8"
    with opened(path) as raw, reporting_damage(path, UnicodeError), io.TextIOWrapper(raw, encoding, _AS_NUL) as file:
        for _ in range(start - 1):
            file.readline()
        for index, text in enumerate(iter(lambda: file.read(_BLOCK_CHARACTERS), "")):
            block = text + (rest := file.readline(MAX_LINE_CHARACTERS + 1))
            if "\0" in block or len(rest) > MAX_LINE_CHARACTERS:
                before = chain(islice(blocks_of(path, request, start), index), [block[: block.find("\0")]])
                line = start + sum(part.count("\n") for part in before)
                if "\0" not in block:
                    raise ValueError(f"{path}, line {line}: over the limit of {MAX_LINE_CHARACTERS:,} characters")
                advice = request.advise(encoding="name the file's encoding with {}, such as cp1252 or utf-16")
                raise ValueError(f"{path}, line {line}: it is not {encoding} text, or is damaged{advice}")
            yield block.replace("\ufeff", "")


def lines_of(path: Path, request: Request, start: int = 1) -> Iterator[Line]:
    """Each ends in a newline, unless it is the last."""
    yield from enumerate((line for block in blocks_of(path, request, start) for line in io.StringIO(block)), start)


def batches_of(
    lines: Iterable[tuple[int, AnyStr]], characters: float, least: int = 1
) -> Iterator[list[tuple[int, AnyStr]]]:
    """Runs of `least` numbered lines or more, with about so many characters or bytes."""
    batch, size = [], 0
    for line in lines:
        batch.append(line)
        if (size := size + len(line[1]) + 32) >= characters and len(batch) >= least:  # even a short line takes memory
            yield batch
            batch, size = [], 0
    yield from [batch] if batch else []
