"""The units of length that a table's header may name."""

import re

METRES = {"m": 1.0, "dm": 0.1, "cm": 0.01, "mm": 0.001, "km": 1000.0, "ft": 0.3048, "in": 0.0254}
_SPELT = {"centimet": "cm", "millimet": "mm", "kilomet": "km", "feet": "ft", "inch": "in"}
_NAMED = re.compile(rf"(?<![a-z])(?:([cdmk]m|ft)(?![a-z])|({'|'.join(_SPELT)}))")
_ALONE = re.compile(
    r"(?i)[\[(]?\s*(?:[cdmk]?m|ft|in|feet|inch(?:es)?|px|pixels?|(?:centi|milli|kilo)?met(?:er|re)s?|-)\s*[\])]?"
)


def unit_in(text: str) -> str | None:
    """One other than the metre."""
    found = _NAMED.search(text.lower())
    return found and (found[1] or _SPELT[found[2]])


def is_unit(cell: str) -> bool:
    return bool(_ALONE.fullmatch(cell))
