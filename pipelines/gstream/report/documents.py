"""JSON for the pages and the API."""

import json
import math
from collections.abc import Iterable
from typing import Any

Document = dict[str, Any]


def encode(document: object) -> bytes:
    """Strict JSON that is also safe inside a script element."""
    try:
        text = json.dumps(document, ensure_ascii=False, allow_nan=False, separators=(",", ":"))
    except ValueError:  # JSON has no word for infinity.
        return encode(json.loads(json.dumps(document), parse_constant=lambda _: None))
    return text.replace("<", "\\u003c").encode(errors="replace")


def rounded(value: float, digits: int = 4) -> float:
    return float(f"{value:.{digits}g}")


def rounded_pair(before: float, after: float) -> tuple[float, float]:
    """With four digits, and as many more as their difference needs."""
    size, gap = max(abs(before), abs(after)), abs(after - before)
    digits = 4 + (int(math.log10(size / gap)) if 0 < gap < size else 0)
    return rounded(before, digits), rounded(after, digits)


def as_many_as_fit(documents: Iterable[Document], room: float) -> list[Document]:
    kept = []
    for document in documents:
        room -= len(encode(document)) + 1
        if room < 0:
            break
        kept.append(document)
    return kept
