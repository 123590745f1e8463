"""The one place that asks what family a model is of."""

from bayes_ss.data.observations import Observations
from bayes_ss.data.reading.entry import Source, read
from bayes_ss.engines.base import Engine
from bayes_ss.engines.counts import CountsEngine
from bayes_ss.engines.grid import GridEngine
from bayes_ss.engines.joint.counts import JointCountsEngine
from bayes_ss.engines.joint.gaussian import JointGaussianEngine
from bayes_ss.engines.kalman import ExhaustiveEngine, KalmanEngine
from bayes_ss.engines.sampled import SampledEngine
from bayes_ss.engines.scheme.engine import SchemeEngine
from bayes_ss.engines.sites import SiteCountsEngine, SitesEngine
from bayes_ss.engines.vector.gaussian import GaussianEngine
from bayes_ss.engines.vector.laplace import LaplaceEngine
from bayes_ss.engines.vector.student import StudentEngine, StudentTrendEngine
from bayes_ss.spec.custom import CustomModel
from bayes_ss.spec.growth import ExponentialGrowth
from bayes_ss.spec.joint.model import Joint
from bayes_ss.spec.model import Model, is_gaussian, observer
from bayes_ss.spec.moving import SmoothTrend
from bayes_ss.spec.registry import ModelSource, as_model, is_unaltered
from bayes_ss.spec.scheme.model import Scheme
from bayes_ss.spec.sites.model import Spatial
from bayes_ss.spec.system import check_linear, needs_system


def engine_class(model: Model) -> type[Engine]:
    """Choose the engine of a model. Its class attributes are known without any data.

    Data with known errors move a linear model to the vector engine, which has the same methods but
    for reml2010, and is slower.
    """
    if isinstance(model, CustomModel):
        return SampledEngine
    if isinstance(model, Scheme):
        return SchemeEngine
    if isinstance(model, Joint):
        return JointGaussianEngine if is_gaussian(model) else JointCountsEngine
    if needs_system(model):
        check_linear(model)
        return _vector_class(model)
    if isinstance(model, Spatial):
        return SiteCountsEngine if observer(model).counts else SitesEngine
    if not is_gaussian(model):
        return CountsEngine if model._is_linear else GridEngine
    # The exhaustive search has its own reduced form of the built-in transitions.
    return ExhaustiveEngine if is_unaltered(model) else KalmanEngine


def bind(model: ModelSource, data: Source) -> Engine:
    """Read the data that a model needs, check them against it, and return its engine."""
    model = as_model(model)
    kind = engine_class(model)
    if kind.needs_sites or kind.needs_series or kind is SampledEngine:
        return kind(model, data)
    if not isinstance(data, Observations):
        data = read(data, covariates=model.columns or None)
    return (kind if data.se_log is None else _vector_class(model))(model, data)


def _vector_class(model: Model) -> type[Engine]:
    if observer(model).counts:
        return LaplaceEngine
    if is_gaussian(model):
        return GaussianEngine
    has_level = isinstance(model, ExponentialGrowth | SmoothTrend) and "x0" in model.free
    return StudentTrendEngine if has_level else StudentEngine
