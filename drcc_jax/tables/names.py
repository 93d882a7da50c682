"""What a column's name says: its site, its unit, and whether it is a forecast or a reading."""

import re
import unicodedata
from collections import defaultdict
from collections.abc import Iterable, Sequence
from functools import lru_cache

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
_OTHER_UNIT = re.compile(
    r"[\[(]\s*(in )?(%|€|\$|£|°.?|p\.?u\.?|eur|usd|gbp|hz|kv|[km]var?|[mgt]j|twh?|w/m.?)"
    r"\s*[\])]|[\[(]% of|\bm/s\b|(eur|euro|usd|gbp|€|\$|£)\s*/\s*[km]wh?\b"
    r"|[ _](%|pu|pct|percent)$",
    re.IGNORECASE,
)
_OTHER_QUANTITY = re.compile(
    r"(?<![a-z])(price|load factor|capacity|latitude|longitude|temperature|wind.?speed)(?![a-z])",
    re.IGNORECASE,
)
_SMARD_SUFFIX = re.compile(
    r"\s*(berechnete aufl|originalaufl|calculated resol|original resol).*", re.IGNORECASE
)

_ERROR = r"errors?|err|deviations?|difference|\w*fehler|\w*abweichung|erreurs?|ecarts?"
_ROLE_PATTERNS = {
    "error": re.compile(rf"{_ERROR}|residuals?|delta|diff"),
    "forecast": re.compile(
        r"forecast\w*|predict\w*|\w*prognos\w*|prevision\w*|previst[ao]|previsao|vorhersage"
        r"|voorspel\w*|pronostico|dayahead|intraday|scheduled|stwpf|stppf|fcst|fcast"
    ),
    "actual": re.compile(
        r"actuals?|measure\w*|metered|observ(?!ator)\w*|reali[sz]\w*|realtime|outturn|istwert\w*"
        r"|gemessen\w*|hochrechnung|messwert\w*|mesuree?s?|medid[ao]|misurat[ao]|gemeten"
    ),
}
# These are also the names of places, so they count only where a partner column confirms them.
_SHORT_ROLES = {
    "forecast": {"fc", "da", "pred", "plan", "planned", "schedule", "expected", "prog", "prevu"}
    | {"soll", "fahrplan", "nomination", "nominated"},
    "actual": {"act", "obs", "rt", "real", "ist", "meas", "true", "reel", "reelle"},
}
MARKETS = {"da", "rt", "dayahead", "intraday", "realtime"}
_TWO_WORDS = re.compile(r"(day|real)[ _-]?(ahead|time)", re.IGNORECASE)
_FILLER = {"aggregated", "generation", "output", "power", "production", "upscaled"}
_FILLER |= {"value", "values"}
# What a column of readings may be called, beside the name of its site.
LOAD_WORDS = {"load", "demand", "consumption", "netzlast", "verbrauch", "consommation"}
OUTPUT_WORDS = LOAD_WORDS | {"gen", "generated", "prod", "erzeugung", "einspeisung", "leistung"}
_QUANTILE = re.compile(
    r"\b[pq] (?!50\b)(0?[15]|\d[05]|99)\b|quantil|percentil|\b(confidence|bound)\b"
)
TOTAL = re.compile(
    r"\b(tota+l\w*|sum|summe|somme|suma|somma|\w*gesamt\w*|system ?wide|all|overall)\b"
)
CODE = re.compile(r"\b(code|status|flag|quality|qualitat|qualite|qc|type|version|id)$")
# Names are compared with one another many times. This holds those of two tables at the limit.
_remembered = lru_cache(2**15)


@_remembered
def words(name: str) -> tuple[str, ...]:
    """Split a name into plain lower-case words and numbers.

    >>> words("PrévisionWind_2 Day-ahead")
    ('prevision', 'wind', '2', 'dayahead')
    """
    plain = "".join(c for c in unicodedata.normalize("NFKD", name) if not unicodedata.combining(c))
    plain = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", plain).casefold()
    plain = _TWO_WORDS.sub(r"\1\2", plain)
    return tuple(re.findall(r"[^\W\d_]+|\d+", plain))


def spaced(name: str) -> str:
    return " ".join(words(name))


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


def has_other_unit(name: str) -> bool:
    """Whether the name gives a unit that cannot be turned into MW."""
    return _OTHER_UNIT.search(name) is not None


def is_not_power(name: str) -> bool:
    """Whether the name gives another unit, or another quantity such as a price."""
    return has_other_unit(name) or _OTHER_QUANTITY.search(name) is not None


@_remembered
def label(name: str) -> str:
    """The name without its unit."""
    short = _CAMEL_UNIT.sub(" ", _SMARD_SUFFIX.sub("", unicodedata.normalize("NFC", name)))
    if match := _unit_match(short):
        short = f"{short[: match.start()]} {short[match.end() :].lstrip('_')}"
    return " ".join(short.split()).strip("_-/, ") or name


@_remembered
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
        if any(map(_ROLE_PATTERNS[role].fullmatch, found)):
            return role
    if short:
        return next((role for role, known in _SHORT_ROLES.items() if known & set(found)), None)
    return None


def says_error(name: str) -> bool:
    """Whether the name speaks of errors in a word that no place is called."""
    return any(re.fullmatch(f"{_ERROR}|minus", word) for word in words(name))


def says_forecast_minus_actual(name: str) -> bool:
    sides = [words(side) for side in re.split(r"minus|[-−–]", name.lower(), maxsplit=1)]
    if len(sides) < 2 or not all(sides):
        return False
    beside = sides[0][-1], sides[1][0]
    return [role_of(word, short=True) for word in beside] == ["forecast", "actual"]


def is_error_of(name: str) -> bool:
    """As "North error" is, and "Delta" or "Deviation" alone need not be."""
    return says_error(name) and " " in stem(name)


def is_quantile(name: str) -> bool:
    return _QUANTILE.search(spaced(name)) is not None


def stem(name: str) -> str:
    """The words of a name that may tell its site or its role."""
    return " ".join(word for word in words(label(name)) if word not in _FILLER)


def site_key(name: str) -> str:
    """What the names of a site's forecast and actual columns have in common."""
    return " ".join(word for word in stem(name).split() if not role_of(word, short=True))


def site_name(name: str, key: str) -> str:
    """The name of a forecast or actual column, cut down to the words of its ``key``."""
    pieces = re.split(r"([\W_]+|(?<=[a-z])(?=[A-Z]))", _TWO_WORDS.sub("", label(name)))
    kept = "".join(p for p in pieces if not words(p) or set(words(p)) & set(key.split()))
    return " ".join(kept.split()).strip("_-/&:,.() ") or label(name)


class Finder:
    """Finds the names that fit a wanted one best: exactly, or else ever more loosely."""

    def __init__(self, names: Sequence[str], keys: Sequence[str] | None = None) -> None:
        self.names = names
        self._spaced = [f" {spaced(name)} " for name in names]
        self._whole: dict[tuple[int, str], list[int]] = defaultdict(list)
        for position, (name, key) in enumerate(
            zip(names, keys or map(site_key, names), strict=True)
        ):
            forms = name, " ".join(name.casefold().split()), spaced(label(name)), key
            for form in enumerate(forms):
                self._whole[form].append(position)

    def find(self, wanted: str | int) -> list[int]:
        """The positions of the names. An integer is a name, else a position, else a fragment."""
        is_position = isinstance(wanted, int) and 0 <= wanted < len(self.names)
        if is_position and str(wanted) not in self.names:
            return [int(wanted)]
        wanted = str(wanted)
        asked, plain = words(wanted), spaced(wanted)
        forms = [wanted, " ".join(wanted.casefold().split()), *[plain, plain] * bool(asked)]
        found = next((self._whole[form] for form in enumerate(forms) if form in self._whole), [])
        if found or not asked:
            return found
        if found := [place for place, name in enumerate(self._spaced) if f" {plain} " in name]:
            return found
        # A fragment may not cut a number, or "site1" would find "site10".
        fragment = re.compile(rf"(?<!\d(?=\d)){re.escape(wanted.strip().casefold())}(?!(?<=\d)\d)")
        numbered = list(enumerate(self.names))
        return [position for position, name in numbered if fragment.search(name.casefold())] or [
            position
            for position, name in numbered
            if all(words(name).count(word) >= asked.count(word) for word in asked)
        ]


def listing(names: Iterable[object], limit: int = 12) -> str:
    """Quote names for a message."""
    quoted = [repr(str(name)[:80]) for name in names]
    rest = f" and {len(quoted) - limit:,} more" if len(quoted) > limit else ""
    return ", ".join(quoted[:limit]) + rest
