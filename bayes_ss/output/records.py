"""Results as the JSON objects that the command prints."""

import json
import math
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from bayes_ss._advice import cause_of, remedies_of
from bayes_ss.analysis.diagnosis.community import Interactions
from bayes_ss.analysis.diagnosis.density_dependence import DensityTest
from bayes_ss.analysis.diagnosis.identifiability import Diagnosis
from bayes_ss.analysis.outlook.extinction import Risk
from bayes_ss.analysis.outlook.retrospect import Retrospective
from bayes_ss.analysis.trend.realised import Period
from bayes_ss.analysis.trend.trends import Trend
from bayes_ss.data.observations import Observations
from bayes_ss.inference.result import Fit, engine_of
from bayes_ss.monitoring.replicate_design import ReplicateDesign
from bayes_ss.monitoring.site_design import SiteDesign

Record = dict[str, Any]


def warnings_in(record: Record) -> list[str]:
    """Return the warnings about a record's data."""
    return record.get("data", record).get("warnings", [])


def remedies_in(record: Record) -> list[Record]:
    """Return the remedies of a record's warnings and cautions, each with its cause."""
    sentences = [*warnings_in(record), *record.get("cautions", {}).values()]
    return [
        {"cause": cause_of(sentence), "when": x.when, "options": x.options, "function": x.function}
        for sentence in sentences
        for x in remedies_of(sentence)
    ]


def to_json(record: Record) -> str:
    """Write strict JSON, with null for what is infinite or undefined."""
    return json.dumps(_plain(record), indent=2, allow_nan=False)


def fit_record(fit: Fit, table: pd.DataFrame) -> Record:
    """Describe a fit with its intervals."""
    rows = table.to_dict(orient="index")
    record = {
        "model": fit.model.name,
        "method": fit.method,
        "observation": engine_of(fit).observation,
        "stationary": fit.model.stationary,
        "n": fit.n,
        "loglik": fit.loglik,
        "flags": fit.flags,
        "params": {name: rows[name] for name in fit.params},
        "derived": {name: rows[name] for name in fit.derived},
        "intervals": table.attrs,
        "modes": fit.modes.to_dict(orient="records"),
        "data": _data_record(fit.data),
    }
    if fit.cloning is not None:
        record["cloning"] = _cloning_record(fit)
    return record | ({"diagnostics": fit.diagnostics, "seed": fit.seed} if fit.diagnostics else {})


def trend_record(result: Trend) -> Record:
    """Describe a trend."""
    return {
        "headline": result.headline,
        **_period_record(Period(result.start, result.end, result.realised, result.change)),
        "recent": _period_record(result.recent),
        "since_peak": result.since_peak and _period_record(result.since_peak),
        "supported": result.supported and _period_record(result.supported),
        "arrival": result.arrival,
        "loss": result.loss,
        "mu": {"estimate": result.estimate, "lower": result.lower, "upper": result.upper},
        "percent_per_time": result.percent_per_time._asdict(),
        "equivalence": result.equivalence and result.equivalence._asdict(),
        "level": result.level,
        "comparison": result.comparison.to_dict(orient="index"),
        "flags": result.flags,
        "cautions": result.cautions,
        "by_unit": None if result.by_unit is None else result.by_unit.to_dict(orient="index"),
        **_basis_record(result.fit),
    }


def check_record(table: pd.DataFrame, fit: Fit) -> Record:
    """Describe the checks of a fit."""
    return {"checks": table.to_dict(orient="index"), **table.attrs, **_basis_record(fit)}


def density_test_record(result: DensityTest) -> Record:
    """Describe a density test."""
    return {
        "statistic": result.statistic,
        "p_value": result.p_value,
        "likelihood": result.null.method,
        "resamples": result.null_statistics.size,
        "failed": result.failed,
        "seed": result.seed,
        "flags": list(dict.fromkeys([*result.alternative.flags, *result.cautions])),
        "cautions": result.cautions,
        "observation": engine_of(result.null).observation,
        "data": _data_record(result.null.data),
    }


def comparison_record(table: pd.DataFrame, data: Observations) -> Record:
    """Describe a comparison."""
    return {"models": table.to_dict(orient="records"), **table.attrs, "data": _data_record(data)}


def diagnosis_record(result: Diagnosis) -> Record:
    """Describe a diagnosis."""
    return {
        "model": result.fit.model.name,
        "method": result.fit.method,
        "params": result.params.to_dict(orient="index"),
        "ridge": result.ridge.to_dict(),
        "combinations": result.combinations.to_dict(orient="index"),
        "modes": result.modes.to_dict(orient="records"),
        "cloning": result.clone and _cloning_record(result.clone),
        "advice": result.advice,
        "data": _data_record(result.fit.data),
    }


def side_by_side_record(table: pd.DataFrame) -> Record:
    """Describe the estimates of every method."""
    return {"estimates": table.to_dict(orient="records"), **table.attrs}


def forecast_record(fit: Fit, table: pd.DataFrame) -> Record:
    """Describe a forecast."""
    return {
        "forecast": table.to_dict(orient="records"),
        **table.attrs,
        **_basis_record(fit, table.attrs["models"]),
    }


def risk_record(result: Risk) -> Record:
    """Describe a risk."""
    return {
        "probability": {n: getattr(result, n) for n in ("estimate", "lower", "upper", "mean")},
        "red_list": None if result.red_list is None else result.red_list.to_dict(orient="index"),
        "sites": None if result.sites is None else result.sites.to_dict(orient="index"),
        "red_list_by_unit": _nested(result.red_list_by_unit),
        "time_to_reach": result.time_to_reach._asdict(),
        "curve": result.curve.to_dict(orient="records"),
        **{
            n: getattr(result, n)
            for n in ("threshold", "horizon", "level", "flags", "cautions", "models", "seed")
        },
        "assumptions": result.assumptions,
        **_basis_record(result.fit, result.models),
    }


def interactions_record(result: Interactions) -> Record:
    """Describe interactions."""
    tables = ("matrix", "lower", "upper", "stability")
    return {
        **{name: getattr(result, name).to_dict(orient="index") for name in tables},
        "level": result.level,
        "flags": result.fit.flags,
        **_basis_record(result.fit),
    }


def retrospective_record(result: Retrospective) -> Record:
    """Describe a retrospective analysis."""
    return {
        "assessments": result.table.to_dict(orient="records"),
        "paths": result.paths.to_dict(orient="records"),
        **{name: getattr(result, name) for name in ("mohns_rho", "failed", "level")},
        **_basis_record(result.fit),
    }


def design_record(result: SiteDesign | ReplicateDesign) -> Record:
    """Describe the candidates of a design."""
    names = ["decline"] if isinstance(result, SiteDesign) else ["target", "truth", "resamples"]
    return {
        "designs": result.designs.to_dict(orient="records"),
        "best": result.best.to_dict(),
        **{name: getattr(result, name) for name in (*names, "left_out", "seed")},
    }


def batch_record(table: pd.DataFrame, output: Path) -> Record:
    """Describe a finished batch."""
    counts = {status: np.sum(table["status"] == status) for status in ("ok", "failed")}
    return {"output": str(output), "series": len(table), **counts, **table.attrs}


def _nested(table: pd.DataFrame | None) -> Record | None:
    if table is None:
        return None
    return {name: table.loc[name].to_dict(orient="index") for name in table.index.unique(0)}


def _period_record(period: Period) -> Record:
    intervals = {name: getattr(period, name)._asdict() for name in ("realised", "change")}
    return period._asdict() | intervals


def _basis_record(fit: Fit, models: dict[str, float] | None = None) -> Record:
    return {
        "model": "average" if models else fit.model.name,
        "method": fit.method,
        "observation": engine_of(fit).observation,
        "data": _data_record(fit.data),
    }


def _data_record(data: Observations) -> Record:
    record = {
        "name": data.name,
        "unit": data.unit,
        "first": data._label(data.times[0]),
        "last": data._label(data.times[-1]),
        "notes": data.notes,
        "warnings": data.warnings,
    }
    return record | data._members


def _cloning_record(fit: Fit) -> Record:
    assert fit.cloning is not None
    check = fit.cloning.cross_check
    return {
        "form": fit.cloning.form,
        "steps": fit.cloning.steps.reset_index().to_dict(orient="records"),
        "variances": fit.cloning.variances.reset_index().to_dict(orient="list"),
        "behaviour": fit.cloning.behaviour,
        "cross_check": None if check is None else check.to_dict(orient="index"),
        "flags": fit.flags,
        "seed": fit.seed,
    }


def _plain(value: Any) -> Any:
    if isinstance(value, dict):
        return {name: _plain(each) for name, each in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(each) for each in value]
    if isinstance(value, np.generic):
        value = value.item()
    return None if isinstance(value, float) and not math.isfinite(value) else value
