"""What the usual column names mean."""

import re
import unicodedata

from bayes_ss.data.times import is_date, label_of


def _set(words: str) -> frozenset[str]:
    return frozenset(words.split())


UNITS = {
    **dict.fromkeys(_set("year years yr jahr annee ano anno jaar season winter"), "year"),
    **dict.fromkeys(_set("month months"), "month"),
    **dict.fromkeys(_set("week weeks"), "week"),
    **dict.fromkeys(_set("day days"), "day"),
}
DATE = _set("date dates datum fecha datetime")
TIME = _set("time times t timet") | DATE | frozenset(UNITS)
VALUE = _set("abundance count counts n value density observed observedt popsize populationsize")
REPLICATE = _set("replicate rep sample visit")
SITE = _set("site plot colony location station locality")
POPULATION = SITE | _set("population pop species taxon series set group id name commonname stock")
LONGITUDE, LATITUDE = _set("lon long lng longitude"), _set("lat latitude")
EAST, NORTH = _set("x coordx easting") | LONGITUDE, _set("y coordy northing") | LATITUDE


def words_of(name: str) -> list[str]:
    """Split a name into plain lower-case words, without any unit in brackets."""
    plain = unicodedata.normalize("NFKD", re.sub(r"(?<=.)[(\[].*", "", name)).casefold()
    return re.findall(r"[^\W_]+", "".join(c for c in plain if not unicodedata.combining(c)))


def key_of(name: str) -> str:
    """Reduce a name to what matters. An identifier such as site_id counts as its subject."""
    words = words_of(name)
    is_identifier = len(words) > 1 and words[-1] in ("id", "name", "code", "no", "num")
    return re.sub(r"(?<=site)id|(?<=series)id", "", "".join(words[:-1] if is_identifier else words))


def time_in_name(name: object) -> str | None:
    """Return the year, season or date that heads a column, such as 1970 or X1970."""
    text = label_of(name)
    year = re.fullmatch(r"(?:[xy]|yr|year)?[ _.]?((?:1[5-9]|2[01])\d\d)(?:\.0)?", text.lower())
    return year[1] if year else text if is_date(text) else None
