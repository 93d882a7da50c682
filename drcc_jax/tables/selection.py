"""Choose the sites, and pair each forecast column with its actual column."""

from collections.abc import Sequence
from dataclasses import dataclass

from drcc_jax.exceptions import InputError
from drcc_jax.tables import names
from drcc_jax.tables.model import Log
from drcc_jax.tables.series import Offer

Name = str | int
Selector = Name | tuple[Name, Name]

_PAIR_ADVICE = "Name each site's columns with columns=[(forecast name, actual name), ...]."


@dataclass(frozen=True)
class Site:
    """A site's columns. With no ``forecast``, ``actual`` holds the errors themselves."""

    name: str
    actual: Offer
    forecast: Offer | None = None


@dataclass(frozen=True)
class Menu:
    """The series that one table offers."""

    source: str
    offers: list[Offer]
    has_names: bool

    @property
    def names(self) -> list[str]:
        return [offer.name for offer in self.offers]

    def only(self, *roles: str | None, short: bool = False) -> "Menu":
        kept = [offer for offer in self.offers if names.role_of(offer.name, short=short) in roles]
        return Menu(self.source, kept, self.has_names)

    def usable(self) -> list[Offer]:
        return [o for o in self.offers if not (o.is_empty or names.is_not_power(o.name))]

    def pick(self, wanted: Name) -> Offer:
        """The one series that a name, a fragment of a name, or a position stands for."""
        is_position = isinstance(wanted, int) and str(wanted) not in self.names
        if is_position and 0 <= int(wanted) < len(self.offers):
            return self.offers[int(wanted)]
        found = [self.offers[position] for position in names.matches(str(wanted), self.names)]
        found = Menu(self.source, found, self.has_names).usable() or found
        if not found:
            raise InputError(
                f"{self.source} has no column {wanted!r}. "
                f"It offers {names.listing(self.names, 30)}."
            )
        if len(found) > 1:
            raise InputError(
                f"{wanted!r} fits several columns of {self.source}: "
                f"{names.listing(offer.name for offer in found)}. Give more of the name, or a pair "
                "as in columns=[(forecast name, actual name)]."
            )
        return found[0]


def sites_in_one(menu: Menu, columns: Sequence[Selector] | None, log: Log) -> list[Site]:
    """The sites of a table of errors, or of one with both forecast and actual columns."""
    short = all(menu.only(role, short=True).offers for role in ("forecast", "actual"))
    forecasts = menu.only("forecast", short=short or _has_plain_partner(menu))
    others = menu.only("actual", None).offers
    actuals = Menu(menu.source, [o for o in others if o not in forecasts.offers], menu.has_names)
    paired = bool(forecasts.offers and actuals.offers)
    if columns is None and paired:
        sites = _pair_all(forecasts, actuals.only("actual") if _one_each(menu) else actuals)
        _note_left_out(menu, sites, log)
        return sites
    if columns is None:
        sites = [_error_site(menu, o, None) for o in menu.offers if not names.is_not_power(o.name)]
        sites = sites or [_error_site(menu, menu.offers[0], None)]
        _note_left_out(menu, sites, log)
        return sites
    errors = menu.only("error").names
    sites = []
    for wanted in columns:
        if isinstance(wanted, tuple):
            sites.append(_pair(menu.pick(wanted[0]), menu.pick(wanted[1])))
        elif paired and (
            names.matches(str(wanted), forecasts.names) or not names.matches(str(wanted), errors)
        ):
            sites.append(_pair(forecasts.pick(wanted), actuals.pick(wanted)))
        else:
            sites.append(_error_site(menu, menu.pick(wanted), wanted))
    return sites


def _has_plain_partner(menu: Menu) -> bool:
    """As in "north" beside "north_fc"."""
    plain = {names.site_key(name) for name in menu.only(None, short=True).names}
    return any(names.site_key(name) in plain for name in menu.only("forecast", short=True).names)


def _one_each(menu: Menu) -> bool:
    return len(menu.only("forecast").offers) == len(menu.only("actual").offers) == 1


def _error_site(menu: Menu, offer: Offer, wanted: Name | None) -> Site:
    role = names.role_of(offer.name)
    if role in ("forecast", "actual") and wanted != offer.name:
        raise InputError(
            f"{menu.source}: column {offer.name!r} seems to hold {role} values, not errors. Give "
            "forecast= and actual=, or, if it does hold errors, its full name in columns=[...]."
        )
    return Site(names.label(offer.name), offer)


def sites_in_two(
    forecasts: Menu, actuals: Menu, columns: Sequence[Selector] | None, log: Log
) -> list[Site]:
    """The sites of a table of forecasts and a table of actual values."""
    likely_forecasts, likely_actuals = (
        forecasts.only("forecast", None),
        actuals.only("actual", None),
    )
    if not any(isinstance(wanted, tuple) for wanted in columns or ()):
        _refuse_swapped(forecasts, actuals)
    likely_forecasts = likely_forecasts if likely_forecasts.offers else forecasts
    likely_actuals = likely_actuals if likely_actuals.offers else actuals
    if columns is not None:
        return [
            _pair(forecasts.pick(wanted[0]), actuals.pick(wanted[1]))
            if isinstance(wanted, tuple)
            else _pair(likely_forecasts.pick(wanted), likely_actuals.pick(wanted))
            for wanted in columns
        ]
    if forecasts.has_names and actuals.has_names:
        sites = _pair_all(likely_forecasts, likely_actuals)
        for menu in (forecasts, actuals):
            _note_left_out(menu, sites, log)
        return sites
    if len(forecasts.offers) != len(actuals.offers):
        raise InputError(
            f"{forecasts.source} has {len(forecasts.offers)} columns and {actuals.source} has "
            f"{len(actuals.offers)}, and there are no names to pair them by. {_PAIR_ADVICE}"
        )
    named = actuals if actuals.has_names else forecasts
    return [
        Site(names.site_name(name), actual, forecast)
        for name, actual, forecast in zip(
            named.names, actuals.offers, forecasts.offers, strict=True
        )
    ]


def _refuse_swapped(forecasts: Menu, actuals: Menu) -> None:
    misplaced = forecasts.only("actual").names, actuals.only("forecast").names
    if all(misplaced) and not (forecasts.only("forecast").names or actuals.only("actual").names):
        raise InputError(
            f"forecast= and actual= seem to be swapped: {forecasts.source} has "
            f"{misplaced[0][0]!r} and {actuals.source} has {misplaced[1][0]!r}."
        )


def _pair(forecast: Offer, actual: Offer) -> Site:
    if forecast is actual:
        raise InputError(f"Column {actual.name!r} cannot be both forecast and actual.")
    name = actual.name if names.site_key(actual.name) else forecast.name
    return Site(names.site_name(name) if names.site_key(name) else "site 0", actual, forecast)


def _pair_all(forecasts: Menu, actuals: Menu) -> list[Site]:
    """Pair the columns whose names agree, in the order of the forecasts."""
    left, right = forecasts.usable(), actuals.usable()
    if len(left) == len(right) == 1:
        return [_pair(left[0], right[0])]
    sites = []
    left_keys, right_keys = ([names.site_key(o.name) for o in side] for side in (left, right))
    for forecast, key in zip(left, left_keys, strict=True):
        partners = [offer for offer, other in zip(right, right_keys, strict=True) if other == key]
        if len(partners) > 1 or (partners and left_keys.count(key) > 1):
            rivals = [offer for offer, other in zip(left, left_keys, strict=True) if other == key]
            raise InputError(
                f"The columns {names.listing(offer.name for offer in rivals + partners)} can be "
                f"paired in several ways. {_PAIR_ADVICE}"
            )
        sites += [_pair(forecast, partner) for partner in partners]
    if not sites:
        raise InputError(
            f"No forecast column of {forecasts.source} ({names.listing(forecasts.names)}) has "
            f"values and the name of an actual column of {actuals.source} "
            f"({names.listing(actuals.names)}). {_PAIR_ADVICE}"
        )
    return sites


def _note_left_out(menu: Menu, sites: list[Site], log: Log) -> None:
    used = {offer for site in sites for offer in (site.actual, site.forecast)}
    if unused := [offer.name for offer in menu.offers if offer not in used]:
        log.note(f"{menu.source}: left out the columns {names.listing(unused, 5)}.")
