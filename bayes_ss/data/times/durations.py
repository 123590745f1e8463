"""Years and other lengths of time, in the unit of some data."""

from bayes_ss.data.observations import Observations

_PER_YEAR = {"day": 365.25, "week": 365.25 / 7, "month": 12.0}


def year_length(data: Observations) -> float:
    """Return the units of time in a year. A unit that is not known is taken to be the year."""
    return _PER_YEAR.get(data.unit or "", 1.0)


def duration(data: Observations, length: float) -> str:
    """Write a length of time with its unit."""
    text = f"{length:.3g}" if length < 100 else f"{length:.0f}"
    return f"{text} {data.unit or 'time unit'}{'s' * (text != '1')}"
