"""What a column's name says: its site, its unit, and whether it is a forecast or a reading."""

import re
import unicodedata
from collections.abc import Callable, Iterable, Sequence

# Each unit's size in MW, or in MWh if it ends in "h".
UNITS = {
    prefix + base: size
    for prefix, size in (("", 1e-6), ("k", 1e-3), ("m", 1.0), ("g", 1e3))
    for base in ("w", "wh")
}

_BRACKETS = re.compile(r"[\[(]([^\[\]()]*)[\])]")
# A bare "W" is more often "west" than watts, so it counts only in brackets.
_UNIT = re.compile(
    r"(?:[\[(]\s*(?:in\s+)?|\bin\s+|(?<![^\W_]))"
    r"(?P<unit>[kmg]wh?|wh|(?<=[\[(])[kmg] wh?|(?<=[\[(])w(?=[\])])"
    r"|(?:kilo|mega|giga)?watt(?:[ -]?hour)?s?(?=$|[\])]))"
    r"(?P<rate>\s*/\s*h\b)?(?:[ _]?(?:el|e|ac))?(?![^\W_])(?:\s*[\])])?",
    re.IGNORECASE,
)
_CAMEL_UNIT = re.compile(r"(?<=[a-z\d])(?=(?:MW|GW|kW|KW|Mw|Kw)h?$)")
_RATING = re.compile(r"(?:^|[\s(\[])\d[\d.,]*\s*[kmg]w\b", re.IGNORECASE)
_NOT_POWER = re.compile(
    r"[\[(]\s*(in )?(%|€|\$|£|°.?|p\.?u\.?|eur|usd|gbp|hz|kv|[km]var?|[mgt]j|twh?|w/m.?)"
    r"\s*[\])]|[\[(]% of|\bm/s\b|(eur|euro|usd|gbp|€|\$|£)\s*/\s*[km]wh?\b"
    r"|[ _](%|pu|pct|percent)$|"
    r"(?<![a-z])(price|load factor|capacity|latitude|longitude|temperature|wind.?speed)(?![a-z])",
    re.IGNORECASE,
)
_SMARD_SUFFIX = re.compile(
    r"\s*(berechnete aufl|originalaufl|calculated resol|original resol).*", re.IGNORECASE
)

_ROLE_PATTERNS = {
    "error": r"errors?|err|deviations?|residuals?|delta|diff|difference|\w*fehler|\w*abweichung"
    r"|erreurs?|ecarts?",
    "forecast": r"forecast\w*|predict\w*|\w*prognose\w*|prevision\w*|prevista|vorhersage"
    r"|dayahead|intraday|scheduled|stwpf|stppf|fcst|fcast",
    "actual": r"actuals?|measure\w*|metered|observ\w*|reali[sz]\w*|realtime|outturn|istwert\w*"
    r"|gemessen\w*|hochrechnung",
}
# These are also the names of places, so they count only where a partner column confirms them.
_SHORT_ROLES = {
    "forecast": {"fc", "da", "pred"},
    "actual": {"act", "obs", "rt", "real", "ist", "meas", "true"},
}
_TWO_WORDS = re.compile(r"(day|real)[ _-]?(ahead|time)", re.IGNORECASE)
_FILLER = {
    "aggregated",
    "generation",
    "output",
    "power",
    "production",
    "upscaled",
    "value",
    "values",
}


def words(name: str) -> list[str]:
    """Split a name into plain lower-case words and numbers.

    >>> words("PrévisionWind_2 Day-ahead")
    ['prevision', 'wind', '2', 'dayahead']
    """
    plain = "".join(c for c in unicodedata.normalize("NFKD", name) if not unicodedata.combining(c))
    plain = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", plain).casefold()
    plain = _TWO_WORDS.sub(r"\1\2", plain)
    return re.findall(r"[^\W\d_]+|\d+", plain)


def without_brackets(name: str) -> str:
    return _BRACKETS.sub(" ", name)


def _unit_match(name: str) -> re.Match[str] | None:
    # The "50 MW" of "Ridge 50 MW" is the plant's size, which says nothing of the column's unit.
    masked = _RATING.sub(lambda rating: "x" * len(rating[0]), name)
    matches = list(_UNIT.finditer(masked))
    bracketed = [match for match in matches if match[0][0] in "[("]
    return (bracketed or matches)[-1] if matches else None


def unit_of(name: str) -> str | None:
    """The unit of power or energy in a name, as a key of ``UNITS``.

    >>> unit_of("North [kWh]"), unit_of("north_mw"), unit_of("Ridge 2 GW"), unit_of("EUR/MWh")
    ('kwh', 'mw', None, None)
    """
    match = _unit_match(_CAMEL_UNIT.sub(" ", name))
    if match is None or is_not_power(name):
        return None
    unit = match["unit"].lower().replace(" ", "")
    if "watt" in unit:
        unit = unit[0].strip("w") + ("wh" if "hour" in unit else "w")
    return unit.removesuffix("h") if match["rate"] else unit


def has_doubtful_unit(name: str) -> bool:
    """Whether the end of the name is either a unit or a plant's size, as in "Site 2 kW"."""
    return re.search(r"[\s_]\d[\d.,]* ?[kg]w$", name, re.IGNORECASE) is not None


def is_not_power(name: str) -> bool:
    """Whether the name gives a unit that cannot be turned into MW."""
    return _NOT_POWER.search(name) is not None


def label(name: str) -> str:
    """The name without its unit."""
    short = _CAMEL_UNIT.sub(" ", _SMARD_SUFFIX.sub("", name))
    if match := _unit_match(short):
        short = f"{short[: match.start()]} {short[match.end() :].lstrip('_')}"
    return " ".join(short.split()).strip("_-/, ") or name


def role_of(name: str, *, short: bool = False) -> str | None:
    """``"error"``, ``"forecast"``, ``"actual"`` or None. ``short`` admits abbreviations."""
    found = words(name)
    if re.search(r"actual[ _]*(minus|[-−])[ _]*forecast", name, re.IGNORECASE):
        return "error"
    # "Actual" outranks the rest in "Actual (day-ahead market)", but not in "Realtime forecast".
    order = ["error", "forecast", "actual"]
    if "actual" in found and not any(word.startswith("forecast") for word in found):
        order = ["error", "actual"]
    for role in order:
        if any(re.fullmatch(_ROLE_PATTERNS[role], word) for word in found):
            return role
    if short:
        return next((role for role, known in _SHORT_ROLES.items() if known & set(found)), None)
    return None


def site_key(name: str) -> str:
    """What the names of a site's forecast and actual columns have in common."""
    kept = (w for w in words(label(name)) if w not in _FILLER and not role_of(w, short=True))
    return " ".join(kept)


def site_name(name: str) -> str:
    """The name of a forecast or actual column without its unit and its role."""
    pieces = re.split(r"([\W_]+|(?<=[a-z])(?=[A-Z]))", _TWO_WORDS.sub("", label(name)))
    kept = "".join(p for p in pieces if not words(p) or site_key(p))
    return " ".join(kept.split()).strip("_-/&:,.() ") or label(name)


def matches(wanted: str, names: Sequence[str]) -> list[int]:
    """The positions of the names that fit ``wanted`` best: exactly, or else ever more loosely."""
    asked = words(wanted)
    # A fragment may not cut a number, or "site1" would find "site10".
    fragment = re.compile(rf"(?<!\d(?=\d)){re.escape(wanted.strip().casefold())}(?!(?<=\d)\d)")
    tests: list[Callable[[str], bool]] = [
        lambda name: name == wanted,
        lambda name: name.casefold().split() == wanted.casefold().split(),
    ]
    if asked:
        tests += [
            lambda name: words(label(name)) == asked,
            lambda name: site_key(name) == " ".join(asked),
            lambda name: f" {' '.join(asked)} " in f" {' '.join(words(name))} ",
            lambda name: fragment.search(name.casefold()) is not None,
            lambda name: all(words(name).count(word) >= asked.count(word) for word in asked),
        ]
    for test in tests:
        if found := [position for position, name in enumerate(names) if test(name)]:
            return found
    return []


def listing(names: Iterable[object], limit: int = 12) -> str:
    """Quote names for a message."""
    quoted = [repr(str(name)[:80]) for name in names]
    rest = f" and {len(quoted) - limit:,} more" if len(quoted) > limit else ""
    return ", ".join(quoted[:limit]) + rest
