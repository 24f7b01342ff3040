"""Text files, however they are encoded and compressed."""

import codecs
import io
import re
import unicodedata
import warnings
from collections.abc import Generator, Iterable, Iterator
from pathlib import Path

from tracenorm_torch.io.files import opened
from tracenorm_torch.io.limits import MAX_LINE_CHARACTERS

Line = tuple[int, str]  # its number in the file, counting from 1, and its text
_BATCH_CHARACTERS = 2**22  # large enough for NumPy's parser to be quick, and small beside the result
_LINE_OVERHEAD = 32  # characters' worth of memory that even an empty line takes
_SNIFFED_BYTES = 4096  # enough to see the zero bytes of UTF-16
_LONGEST_QUOTE, _LONGEST_LIST = 40, 8  # so that a message stays a line or two
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF8: "utf-8-sig",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}


def encoding_of(start: bytes) -> str:
    """The encoding of a text that starts with these bytes."""
    for mark, encoding in _MARKS.items():
        if start.startswith(mark):
            return encoding
    even, odd = start[0:_SNIFFED_BYTES:2], start[1:_SNIFFED_BYTES:2]
    if odd.count(0) > len(odd) / 2 > even.count(0):
        return "utf-16-le"
    if even.count(0) > len(even) / 2 > odd.count(0):
        return "utf-16-be"
    try:
        codecs.getincrementaldecoder("utf-8")().decode(start)
    except UnicodeDecodeError:
        return "cp1252"
    return "utf-8"


def lines_of(path: Path) -> Generator[Line, None, None]:
    """The file's lines, each ending in a plain newline unless it is the last."""
    with opened(path) as file:
        encoding = encoding_of(file.read(_SNIFFED_BYTES))
        file.seek(0)
        # Eight-bit text is judged line by line, since its first accent may come anywhere.
        is_wide = encoding.startswith(("utf-16", "utf-32"))
        text = io.TextIOWrapper(file, *((encoding, "strict") if is_wide else ("utf-8-sig", "surrogateescape")))
        try:
            for number, line in enumerate(iter(lambda: text.readline(MAX_LINE_CHARACTERS + 1), ""), 1):
                if len(line) > MAX_LINE_CHARACTERS:
                    raise ValueError(f"{path}, line {number}: over the limit of {MAX_LINE_CHARACTERS:,} characters")
                if "\0" in line:
                    raise ValueError(f"{path}, line {number}: it holds a NUL byte, so the file is damaged or not text")
                yield number, line if line.isascii() else _decode_legacy_bytes(path, line)
        except UnicodeError as error:
            raise ValueError(f"{path} is cut short or damaged: it is not valid {encoding} text") from error
        finally:
            text.close()


def batches(lines: Iterable[Line]) -> Iterator[list[Line]]:
    """A few megabytes of lines at a time."""
    batch: list[Line] = []
    size = 0
    for line in lines:
        batch.append(line)
        size += len(line[1]) + _LINE_OVERHEAD
        if size >= _BATCH_CHARACTERS:
            yield batch
            batch, size = [], 0
    if batch:
        yield batch


def tidy(text: str) -> str:
    """A name or label without surrounding space, and with its accents spelt one way."""
    return unicodedata.normalize("NFC", text.strip())


def quoted(text: str) -> str:
    """Text from a file, short enough for a message."""
    return repr(text if len(text) <= _LONGEST_QUOTE else f"{text[:_LONGEST_QUOTE]}...")


def listed(names: Iterable[object]) -> str:
    shown = [quoted(name) if isinstance(name, str) else str(name) for name in names]
    return ", ".join(shown if len(shown) <= _LONGEST_LIST else [*shown[:5], "...", *shown[-2:]])


def _decode_legacy_bytes(path: Path, line: str) -> str:
    try:
        line.encode()
    except UnicodeEncodeError:
        line = line.encode(errors="surrogateescape").decode("cp1252", errors="backslashreplace")
        if re.search(r"[^\x00-\x7f]{4}", line):  # no Western word looks like this
            warnings.warn(
                f"{path} was read as Windows-1252, but looks like another script: save it as UTF-8", stacklevel=1
            )
    return line.lstrip("\ufeff")
