"""What the usual column names mean."""

import html
import re
import unicodedata
from collections.abc import Collection
from functools import lru_cache

from bayes_ss.data.times.dates import label_of
from bayes_ss.data.times.periods import is_time, unmarked


def _set(words: str) -> frozenset[str]:
    return frozenset(words.split())


UNITS = {
    **dict.fromkeys(_set("year years yr jahr annee ano anno jaar season winter"), "year"),
    **dict.fromkeys(_set("month months"), "month"),
    **dict.fromkeys(_set("week weeks"), "week"),
    **dict.fromkeys(_set("day days"), "day"),
}
DATE = _set("date dates datum fecha datetime eventdate")
TIME = _set("time times t timet") | DATE | frozenset(UNITS)
VALUE = _set("abundance count counts n value density observed observedt popsize populationsize")
VALUE |= _set("individualcount organismquantity")  # as Darwin Core has them
REPLICATE = _set("replicate rep sample visit eventid")
SITE = _set("site plot colony location station locality")
SPECIES = _set("species taxon commonname scientificname vernacularname")
POPULATION = SITE | SPECIES | _set("population pop series set group id name stock locationid")
LONGITUDE, LATITUDE = _set("lon long lng longitude"), _set("lat latitude")
EAST, NORTH = _set("x coordx easting") | LONGITUDE, _set("y coordy northing") | LATITUDE
# What is counted, and so may be a part of a column that is named as the count.
CLASSES = _set("adults juveniles males females chicks pups calves young spawners recruits catch")

_PARTS_OF_YEAR = {
    **dict.fromkeys(_set("month months"), "month"),
    **dict.fromkeys(_set("week wk isoweek weeknumber weekofyear"), "week"),
    **dict.fromkeys(_set("quarter qtr"), "quarter"),
    **dict.fromkeys(_set("day doy yday jday julian julianday dayofyear"), "day"),
}
_INDEX = _set("index indices gai lci trmobs collated")
_RATE = _INDEX | _set(
    "cpue npue lpue wpue bpue cpua per rate density estimate est nhat mean average"
)
_ABUNDANCE = (
    (VALUE | CLASSES | _RATE) - {"per", "rate"}
    | _set("total number numbers individuals animals birds pairs nests territories biomass")
    | _set("population pop escapement ssb median")
)
_QUALIFIERS = _set(
    "of the n hat size estimated corrected adjusted raw smoothed modelled modeled standardised "
    "standardized relative annual breeding adult peak winter summer spring final"
)
_ERROR = _set(
    "se sd cv sem stderr stdev stddev std err error errors var variance ci uncertainty precision "
    "selog logse logsd sdlog rse moe"
)
_LOWER, _UPPER = (
    _set("lower low lo lwr lcl lci min minimum"),
    _set("upper upp high hi upr ucl uci max maximum"),
)
_KINDS_OF_ERROR = {
    "se": _set("se sem stderr errstd errorstd errorstandard"),
    "cv": _set("cv rse"),
    "se_log": _set("selog logse lnse"),
}
_LIMIT = r"(ci|cl)?(lower|upper|lwr|upr|[lu]c[li])|ci(low?|hi|high)"
_EFFORT = _set(
    "effort hours hrs minutes mins days nights weeks duration traps trapnights trapdays nets hooks "
    "hauls tows sets trips cameras km kilometres kilometers miles distance area ha hectares km2 "
    "coverage transects visits surveys checklists observers parties participants volunteers sites "
    "plots routes quadrats stations samples transectlength routelength partyhours nsites nvisits "
    "nsurveys searchtime"
)
_METHOD = _set(
    "method methods methodology type protocol gear technique platform unit units stage measure "
    "metric source quality accuracy"
)
_OTHER_SPECIES = _set("spp sp art especie espece specie soort scientific vernacular common")
_PLACES = SITE | _set(
    "siteno locationid route transect square region area river stream creek lake pond island isle "
    "islands bay bays sound strait coast estuary estuaries peninsula point reef beach wood marsh "
    "fen roost lek"
)
_OBSERVERS = _set(
    "observer observerid obs obsid recorder recordedby surveyor counter countedby volunteer team "
    "beobachter observateur observador waarnemer"
)
_KINDS = _OBSERVERS | _set("method gear protocol")
_SURROUNDINGS = _set(
    "rain rainfall precip precipitation temp temperature sst snow frost ice wind sun sunshine "
    "cloud weather nao enso soi pdo ndvi flow depth elev elevation altitude forest cover habitat "
    "harvest harvested culled removed removals released prey food covariate weight stratum"
)


def words_of(name: str) -> list[str]:
    """Split a name into plain lower-case words, without any unit in brackets."""
    plain = unicodedata.normalize("NFKD", re.sub(r"(?<=.)[(\[].*", "", name)).casefold()
    return re.findall(r"[^\W_]+", "".join(c for c in plain if not unicodedata.combining(c)))


@lru_cache(maxsize=1024)
def key_of(name: str) -> str:
    """Reduce a name to what matters. An identifier such as site_id counts as its subject."""
    words = words_of(name)
    is_identifier = len(words) > 1 and words[-1] in ("id", "name", "code", "no", "num")
    return re.sub(r"(?<=site)id|(?<=series)id", "", "".join(words[:-1] if is_identifier else words))


def time_in_name(name: object) -> str | None:
    """Return the year, period or date that heads a column, such as 1970 or X1970."""
    text = label_of(name)
    time = unmarked(text)
    lead = r"(?:[xyn]|yr|year|count|pop|abundance)?[ _.]?"
    year = re.fullmatch(rf"{lead}((?:1[5-9]|2[01])\d\d)(?:\.0)?", time.lower())
    return year[1] if year and time == text else text if year or is_time(time) else None


def part_of_year(name: str) -> str | None:
    """Return "month", "week", "quarter" or "day" for a column that places a time in its year."""
    return _PARTS_OF_YEAR.get(key_of(name))


def is_in_season(name: str) -> bool:
    """Tell whether a column holds the time of year of a visit, such as its week."""
    return bool(re.match(r"week|day|month|doy|jday|yday|julian", key_of(name))) and not is_effort(
        name
    )


def is_timing(name: str) -> bool:
    """Tell whether any word of a name is about time."""
    coded = {"yearmonth", "yearweek", "yearquarter", "ym", "yyyymm", "yyyymmdd", "quarter", "yy"}
    return bool((TIME | coded) & _words(name))


def is_abundance(name: str) -> bool:
    """Tell whether a name is some kind of abundance, and not that of prey or of an error."""
    words = words_of(name)
    subject = set(words[: words.index("per")] if "per" in words else words)
    return bool(subject & _ABUNDANCE) and subject <= _ABUNDANCE | _QUALIFIERS


def is_rate(name: str) -> bool:
    """Tell whether a name says that the effort is already allowed for."""
    words = _words(re.sub(r"[(\[]", " ", name))
    return bool(words & _RATE) or bool(re.search(r"\w ?/ ?\w", name))


def is_error(name: str) -> bool:
    """Tell whether a name is that of a standard error or the like."""
    return bool(_words(name) & _ERROR) and not side_of(name)


def kind_of_error(name: str) -> str | None:
    """Return "se", "cv", "se_log", "lower" or "upper" if a name leaves no doubt what it holds.

    A standard deviation may be that of a sample, a range is no interval, and rain_se is not the
    error of the abundance.
    """
    words = _words(re.sub(r"[(\[]", " ", name)) - _ABUNDANCE - _QUALIFIERS - {"", "percent", "pct"}
    key = "".join(sorted(word for word in words if not any(map(str.isdigit, word))))
    if side := side_of(name):
        is_limit = set(re.findall(r"\d+", name)) <= {"95"} and re.fullmatch(_LIMIT, key)
        return ("lower" if side < 0 else "upper") if is_limit else None
    return next((kind for kind, keys in _KINDS_OF_ERROR.items() if key in keys), None)


def side_of(name: str) -> int:
    """Return -1 for a name such as that of a lower limit, 1 for an upper, and otherwise 0."""
    words = _words(name)
    return 0 if words & _SURROUNDINGS else bool(words & _UPPER) - bool(words & _LOWER)


def is_effort(name: str) -> bool:
    """Tell whether a name is that of an amount of searching."""
    words = _words(name) | {key_of(name)}
    return bool(words & _EFFORT) and not words & (_SURROUNDINGS | _RATE - {"mean"})


def is_method(name: str) -> bool:
    """Tell whether a name is that of a way of counting."""
    return bool(_words(name) & _METHOD) and not _words(name) & _SURROUNDINGS


def is_index(name: str) -> bool:
    """Tell whether a name is that of a published index."""
    return bool(_words(name) & _INDEX)


def counts_samples(name: str) -> bool:
    """Tell whether a name is that of a number of sites or samples, over which means are taken."""
    return bool(re.search("(sites|plots|routes|quadrats|stations|samples|transects)", key_of(name)))


def is_species(name: str) -> bool:
    """Tell whether a column names what was counted."""
    return key_of(name) in SPECIES | _OTHER_SPECIES


def is_place(name: str) -> bool:
    """Tell whether a column names where it was counted."""
    return key_of(name) in _PLACES


def are_places(called: Collection[str]) -> bool:
    """Tell whether some names are those of places, as when many end in Island or River."""
    return 3 * sum(bool(_words(name) & _PLACES) for name in called) >= len(called)


def is_occasion(name: str) -> bool:
    """Tell whether a column tells the surveys of one time and place apart."""
    return key_of(name) in REPLICATE | TIME or is_in_season(name)


def is_observer(name: str) -> bool:
    """Tell whether a column names who counted."""
    return key_of(name) in _OBSERVERS


def is_kind(name: str) -> bool:
    """Tell whether a column holds names even where they are numbers, as that of observers does."""
    return key_of(name) in _KINDS


def is_naming(name: str) -> bool:
    """Tell whether a column holds the names of species, places or other populations."""
    return key_of(name) in POPULATION or is_species(name) or is_place(name)


def spelling_key(name: str) -> str:
    """Reduce a name to what two spellings share: not case, accents, spacing, markup or a stop."""
    bare = html.unescape(re.sub(r"</?[a-z]+>|\x1b\[[\d;]*m|\*\*", "", name))
    letters = unicodedata.normalize("NFKD", bare).casefold().replace("\u2019", "'")
    plain = "".join(letter for letter in letters if not "\u0300" <= letter <= "\u036f")
    spaced = re.sub(r"[\s_]+|(?<=\w)-(?=\w)", " ", plain).strip().rstrip(". ")
    return re.sub(r"(?<!\d) | (?!\d)", "", spaced)  # plot 1 12 is not plot 11 2


def log_base_of(name: str) -> bool | int:
    """Return the base of the logarithms that a name shows: True for e, and False for none."""
    found = re.match(r"(?i)(?:ln|log(?:(10|2)|e)?)([ _.(]|n$|abund|count|dens)", name)
    return bool(found) and (int(found[1]) if found and found[1] else True)


def is_described(name: str) -> bool:
    """Tell whether a name says that its column is something other than an abundance."""
    words = _words(name)
    others = _SURROUNDINGS | TIME | EAST | NORTH | REPLICATE
    others |= _set("log ln logit z step id change period")
    is_companion = is_error(name) or side_of(name) or is_effort(name) or is_method(name)
    return bool(is_companion or words & others or part_of_year(name))


@lru_cache(maxsize=1024)  # a batch asks again for each series
def _words(name: str) -> frozenset[str]:
    """Split at capitals too, and drop numbers such as that of lcl95."""
    words = words_of(re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name))
    return frozenset({*words, *(word.strip("0123456789") for word in words)})
