"""Numbers as people and spreadsheets write them."""

import re
from dataclasses import dataclass

_PLAIN = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?")
_SPACES = " \u00a0\u202f\u2009'’"
_GROUPED = {
    mark: re.compile(rf"[+-]?[1-9]\d{{0,2}}([{other}{_SPACES}]\d{{3}})+([{mark}]\d*)?") for mark, other in (".,", ",.")
}
_BOOLEANS = {"true": 1.0, "false": 0.0}


@dataclass(frozen=True)
class Notation:
    """A decimal mark. Thousands marks are taken only if it is `certain`, since 1,234 can be either."""

    decimal: str = "."
    certain: bool = True

    def parse(self, cell: str) -> float | None:
        text, other = cell.strip().replace("−", "-"), "," if self.decimal == "." else "."
        if other not in text and _PLAIN.fullmatch(plain := text.replace(",", ".")):
            return float(plain)
        if (self.certain or other not in text) and _GROUPED[self.decimal].fullmatch(text):
            return float(re.sub(f"[{other}{_SPACES}]", "", text).replace(",", "."))
        return _BOOLEANS.get(text.lower())


POINT, COMMA = Notation("."), Notation(",")


def is_number(cell: str) -> bool:
    """Whether it is a number in any notation."""
    return POINT.parse(cell) is not None or COMMA.parse(cell) is not None


def notation_shown_by(cell: str) -> Notation | None:
    """The notation that alone can read this cell, if there is one."""
    readers = [notation for notation in (POINT, COMMA) if notation.parse(cell) is not None]
    return readers[0] if len(readers) == 1 else None


def plain_number(text: str) -> float | None:
    """The value of text such as -1, +2.0 or 3e2."""
    return float(text) if _PLAIN.fullmatch(text) else None
