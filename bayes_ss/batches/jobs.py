"""What is done to each series, wherever it runs."""

import hashlib
import math
import pickle
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from functools import lru_cache
from typing import Any, NamedTuple

from bayes_ss._advice import Caller, called_by
from bayes_ss._errors import DataError, EstimationError
from bayes_ss._progress import silence
from bayes_ss.analysis.diagnosis.density_dependence import density_test
from bayes_ss.analysis.trend.indices import index
from bayes_ss.analysis.trend.trends import trend
from bayes_ss.analysis.uncertainty.confidence import intervals
from bayes_ss.data.observations import Observations
from bayes_ss.data.reading.options import ReadOptions
from bayes_ss.data.reading.populations import to_population, to_sites
from bayes_ss.data.reading.records import Records
from bayes_ss.data.reading.several import to_series
from bayes_ss.data.series_set import SeriesSet
from bayes_ss.data.sites import Sites
from bayes_ss.data.times.labels import Time, time_of
from bayes_ss.engines.choice import recipe_for
from bayes_ss.engines.costs import MANY_REFITS
from bayes_ss.engines.search.surface import LIKELIHOODS
from bayes_ss.inference.fitting import fit
from bayes_ss.inference.result import Fit, engine_of
from bayes_ss.spec.model import Model
from bayes_ss.spec.registry import as_model, populations_of

Row = dict[str, Any]
YEARLY = "yearly index"  # a part of a row that is no column
_TRENDS = ("realised", "change", "recent_realised", "recent_change", "trend")
_PARTS = ("", "_lower", "_upper")


class Task(NamedTuple):
    """One series."""

    number: int
    key: tuple[str, ...]
    records: Records


@dataclass(frozen=True)
class Job:
    """The analyses, and their settings."""

    reading: ReadOptions
    model: Model | None
    method: str | None
    fitting: dict[str, Any]
    interval: str | None
    trend: bool
    density_test: bool
    level: float
    resamples: int
    seed: int
    observation: str | None = None
    index: dict[str, Any] | None = None  # its options, if one is asked for
    start: Time | None = None
    end: Time | None = None
    caller: Caller = field(default_factory=Caller, repr=False)

    @property
    def columns(self) -> list[str]:
        """The results that are known beforehand. Strata and model files add their own."""
        columns = ["status", "message", "flags", "n"]
        if self.model is not None:
            names = self.model.parameters if recipe_for(self.model).takes_one_series else ()
            parts = ("se", "lower", "upper") if self.interval else ("se",)
            columns += ["loglik", *names, *(f"{name}_{part}" for name in names for part in parts)]
        columns += [name + part for name in _TRENDS for part in _PARTS] * self._has_trend
        if self.start is not None or self.end is not None:
            columns += ["start", "end"]
        columns += ["trend_class", "group_p_value"] * (self.index is not None)
        columns += ["density_statistic", "density_p_value"] * self.density_test
        return [*columns, *["observation"] * (self._has_trend or self.density_test), "warnings"]

    @property
    def _has_trend(self) -> bool:
        return self.trend or self.index is not None

    @property
    def is_quick(self) -> bool:
        """Whether a series takes milliseconds, so that many should travel together."""
        is_exact = self.model is None or (
            recipe_for(self.model).costs.affords(MANY_REFITS) and self.method in LIKELIHOODS
        )
        is_slow = self._has_trend or self.density_test
        return is_exact and not is_slow and self.interval in (None, "wald")

    def run(self, task: Task) -> Row:
        """Analyse one series. Whatever fails, the row says why and keeps the other results."""
        # A seed from the series' name does not depend on the order of the rows or the workers.
        seed = int.from_bytes(hashlib.sha256(repr((self.seed, task.key)).encode()).digest()[:4])
        row: Row = {"flags": "", "warnings": ""}
        asked = {self._fit: self.model, self._trend: self._has_trend, self._test: self.density_test}
        container = recipe_for(self.model or as_model("egss")).container
        reader: Callable[[Records, ReadOptions], Observations] = to_population
        if container is SeriesSet or self.reading.series or self.index is not None:
            reader = to_series
        elif container is Sites:
            reader = to_sites
        data, messages = None, []
        for analysis in (each for each, is_asked in asked.items() if is_asked):
            try:
                data = data or reader(task.records, self.reading)
                row |= {"n": len(data), "warnings": " ".join(data.warnings)}
                analysis(row, data, seed)
            except (DataError, EstimationError) as error:
                messages.append(str(error))
            except Exception as error:  # one series must not stop the others
                messages.append(f"Unexpected {type(error).__name__}: {error}")
        message = " ".join(dict.fromkeys(messages))
        return row | {"status": "failed" if messages else "ok", "message": message}

    def _fit(self, row: Row, data: Observations, seed: int) -> None:
        assert self.model is not None
        fitted = fit(data, self.model, self.method, seed=seed, **self.fitting)
        row |= {"flags": " ".join(fitted.flags), "loglik": fitted.loglik, **fitted.params}
        row |= {f"{name}_se": fitted.se[name] for name in fitted.params}
        if lacking := [name for name, value in fitted.params.items() if math.isnan(value)]:
            raise EstimationError(
                f"The data give no estimate of {', '.join(lacking)}; the flags say why."
            )
        if self.interval:
            kind = None if self.interval == "default" else self.interval
            table = intervals(fitted, kind, level=self.level, resamples=self.resamples, seed=seed)
            for side in ("lower", "upper"):
                row |= {f"{name}_{side}": float(table[side][name]) for name in fitted.params}

    def _trend(self, row: Row, data: Observations, seed: int) -> None:
        options = {"observation": self.observation, "level": self.level, **self._period(data)}
        if self.index is None:
            populations = self.model and populations_of(self.model)
            found = trend(data, populations=populations, **options)
        else:
            found = made = index(data, **options, **self.index)
            row["trend_class"], row[YEARLY] = made.trend_class, made.to_frame().to_dict("list")
            row["group_p_value"] = made.group_test.p_value if made.group_test else math.nan
        drift, recent = (found.estimate, found.lower, found.upper), found.recent
        numbers = (*found.realised, *found.change, *recent.realised, *recent.change, *drift)
        row |= zip((name + part for name in _TRENDS for part in _PARTS), numbers, strict=True)
        if self.start is not None or self.end is not None:
            row |= {"start": found.start, "end": found.end}
        _note(row, found.cautions, found.fit)

    def _period(self, data: Observations) -> dict[str, Any]:
        """Return those ends of the period that a series reaches."""
        period = {}
        if self.start is not None and time_of(data, self.start) > data.times[0]:
            period["start"] = self.start
        if self.end is not None and time_of(data, self.end) < data.times[-1]:
            period["end"] = self.end
        return period

    def _test(self, row: Row, data: Observations, seed: int) -> None:
        found = density_test(data, self.resamples, seed, observation=self.observation)
        row |= {"density_statistic": found.statistic, "density_p_value": found.p_value}
        _note(row, found.cautions, found.null)


def _note(row: Row, flags: Iterable[str], fitted: Fit) -> None:
    """Add flags to a row, and say if a count model was chosen for it."""
    row["flags"] = " ".join(dict.fromkeys([*row["flags"].split(), *flags]))
    row["observation"] = engine_of(fitted).observation


def run_chunk(packed_job: bytes, tasks: Iterable[Task]) -> dict[int, Row]:
    """Analyse some series."""
    job = _unpacked(packed_job)
    with silence(), called_by(job.caller):
        return {task.number: job.run(task) for task in tasks}


@lru_cache(maxsize=4)
def _unpacked(packed_job: bytes) -> Job:
    """Unpack once in each worker, so that it keeps the model that it compiled for the job."""
    return pickle.loads(packed_job)
