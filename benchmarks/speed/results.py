"""A measurement, and the target that it is held to."""

from typing import NamedTuple


class Result(NamedTuple):
    what: str
    measured: str
    target: str = ""
    holds: bool | None = None  # None where there is no target.

    @classmethod
    def at_most(cls, what: str, value: float, limit: float, unit: str = "", detail: str = "") -> "Result":
        return cls(what, _show(value, unit, detail), f"at most {limit:g}{unit}", value <= limit)

    @classmethod
    def at_least(cls, what: str, value: float, limit: float, unit: str = "", detail: str = "") -> "Result":
        return cls(what, _show(value, unit, detail), f"at least {limit:g}{unit}", value >= limit)


def figure(value: float) -> str:
    """To about three digits."""
    return f"{value:,.0f}" if value >= 100 else f"{value:.1f}" if value >= 10 else f"{value:.2f}"


def _show(value: float, unit: str, detail: str) -> str:
    return f"{figure(value)}{unit}" + (f" ({detail})" if detail else "")
