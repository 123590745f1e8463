"""The one place that asks what family a model is of."""

from bayes_ss.data.reading import Source
from bayes_ss.engines.base import Engine
from bayes_ss.engines.counts import CountsEngine
from bayes_ss.engines.grid import GridEngine
from bayes_ss.engines.kalman import ExhaustiveEngine, KalmanEngine
from bayes_ss.engines.sampled import SampledEngine
from bayes_ss.engines.sites import SiteCountsEngine, SitesEngine
from bayes_ss.spec.custom import CustomModel
from bayes_ss.spec.model import Model, is_gaussian, observer
from bayes_ss.spec.registry import ModelSource, as_model, is_unaltered
from bayes_ss.spec.sites.model import Spatial


def engine_class(model: Model) -> type[Engine]:
    """Choose the engine of a model. Its class attributes are known without any data."""
    if isinstance(model, CustomModel):
        return SampledEngine
    if isinstance(model, Spatial):
        return SiteCountsEngine if observer(model).counts else SitesEngine
    if not is_gaussian(model):
        return CountsEngine if model._is_linear else GridEngine
    # The exhaustive search has its own reduced form of the built-in transitions.
    return ExhaustiveEngine if is_unaltered(model) else KalmanEngine


def bind(model: ModelSource, data: Source) -> Engine:
    """Read the data that a model needs, check them against it, and return its engine."""
    model = as_model(model)
    return engine_class(model)(model, data)
