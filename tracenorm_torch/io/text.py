"""Text files, and their text in messages."""

import io
from collections.abc import Generator, Iterator
from contextlib import contextmanager
from itertools import count
from pathlib import Path

from tracenorm_torch.io.dataset import Request
from tracenorm_torch.io.files import opened
from tracenorm_torch.io.limits import MAX_LINE_CHARACTERS

Line = tuple[int, str]  # its number in the file, counting from 1, and its text


class TextFile(io.TextIOWrapper):
    """A file that refuses what is not text: a line without end, and NUL, at which pandas would cut a cell short."""

    unbroken = 0  # characters since the last line break

    def checked(self, text: str) -> str:
        self.unbroken = len(text) - 1 - end if (end := text.rfind("\n")) >= 0 else self.unbroken + len(text)
        if self.unbroken > MAX_LINE_CHARACTERS:
            raise OverflowError
        if "\0" in text:
            raise UnicodeError
        return text

    def read(self, size: int | None = -1) -> str:
        return self.checked(super().read(size))

    def lines(self) -> Iterator[str]:
        return iter(lambda: self.checked(self.readline(MAX_LINE_CHARACTERS + 1)), "")


@contextmanager
def open_text(path: Path, request: Request) -> Iterator[TextFile]:
    encoding = request.encoding or "UTF-8"
    try:
        with opened(path) as file, TextFile(file, encoding) as text:
            yield text
    except (UnicodeError, OverflowError) as error:
        with opened(path) as file, io.TextIOWrapper(file, encoding, "replace") as again:
            lines = zip(count(1), iter(lambda: again.readline(MAX_LINE_CHARACTERS + 1), ""))
            faulty = (n for n, line in lines if len(line) > MAX_LINE_CHARACTERS or "\ufffd" in line or "\0" in line)
            where = f"{path}, line {next(faulty, 1)}"
        if isinstance(error, OverflowError):
            raise ValueError(f"{where}: over the limit of {MAX_LINE_CHARACTERS:,} characters") from None
        advice = request.advise(encoding="name the file's encoding with {}, such as cp1252 or utf-16")
        raise ValueError(f"{where}: it is not {encoding} text, or is damaged{advice}") from error


def lines_of(path: Path, request: Request) -> Generator[Line, None, None]:
    """The file's lines, each ending in a plain newline unless it is the last."""
    with open_text(path, request) as file:
        yield from enumerate((line.lstrip("\ufeff") for line in file.lines()), 1)
