"""The one place that asks what family a model is of."""

from typing import NamedTuple

from bayes_ss._errors import DataError
from bayes_ss.data.observations import Observations
from bayes_ss.data.reading.entry import Source, read
from bayes_ss.engines.binding import Binding
from bayes_ss.engines.costs import Costs
from bayes_ss.engines.engine import Engine
from bayes_ss.engines.general.binding import ModelFileBinding
from bayes_ss.engines.general.engine import ModelFileEngine
from bayes_ss.engines.general.model_file import ModelFileLikelihood
from bayes_ss.engines.joint.binding import JointBinding
from bayes_ss.engines.joint.counts import JointCountsLikelihood
from bayes_ss.engines.joint.engine import JointGaussianEngine, JointLatentEngine
from bayes_ss.engines.joint.gaussian import JointLikelihood
from bayes_ss.engines.likelihood import Marginal
from bayes_ss.engines.scalar.binding import GridBinding, ScalarBinding
from bayes_ss.engines.scalar.counts import CountsLikelihood
from bayes_ss.engines.scalar.engine import GridEngine, KalmanEngine
from bayes_ss.engines.scalar.grid import GridLikelihood
from bayes_ss.engines.scalar.kalman import KalmanLikelihood
from bayes_ss.engines.scheme.binding import SchemeBinding
from bayes_ss.engines.scheme.engine import SchemeEngine
from bayes_ss.engines.scheme.marginal import SchemeMarginal
from bayes_ss.engines.spatial.binding import GaussianSpatialBinding, SpatialBinding
from bayes_ss.engines.spatial.counts import SpatialCountsLikelihood
from bayes_ss.engines.spatial.engine import SpatialGaussianEngine, SpatialLatentEngine
from bayes_ss.engines.spatial.gaussian import SpatialLikelihood
from bayes_ss.engines.vector.binding import VectorBinding
from bayes_ss.engines.vector.engine import VectorEngine, VectorGaussianEngine
from bayes_ss.engines.vector.gaussian import GaussianLikelihood
from bayes_ss.engines.vector.laplace import LaplaceLikelihood
from bayes_ss.engines.vector.nonlinear import NonlinearBinding, NonlinearEngine, NonlinearLikelihood
from bayes_ss.engines.vector.student import StudentLikelihood, StudentTrendLikelihood
from bayes_ss.spec.custom import CustomModel
from bayes_ss.spec.growth import ExponentialGrowth
from bayes_ss.spec.joint.model import Joint
from bayes_ss.spec.model import Model, is_gaussian, observer
from bayes_ss.spec.moving import SmoothTrend
from bayes_ss.spec.registry import ModelSource, as_model, is_unaltered
from bayes_ss.spec.scheme.model import Scheme
from bayes_ss.spec.sites.model import Spatial
from bayes_ss.spec.system import check_combination, has_linear_state, needs_system


class Recipe(NamedTuple):
    """The classes that serve a model, and what they tell before any data are read."""

    binding: type[Binding]
    marginal: type[Marginal]
    engine: type[Engine]

    @property
    def methods(self) -> tuple[str, ...]:
        """The methods of fitting that exist, with the default first."""
        return self.marginal.methods

    @property
    def costs(self) -> Costs:
        """What work on it costs."""
        return self.marginal.costs

    @property
    def container(self) -> type[Observations] | None:
        """What it reads its data into. None means whatever they hold."""
        return self.binding.container

    @property
    def takes_one_series(self) -> bool:
        """Whether it does, so that the names of its parameters do not depend on the data."""
        return self.container is Observations

    @property
    def takes_several_series(self) -> bool:
        """Whether it needs its rows told apart, by series or by site."""
        return self.container not in (Observations, None)

    def make(self, model: Model, data: Source) -> Engine:
        """Bind a model to some data."""
        binding = self.binding(model, data)
        return self.engine(binding, self.marginal(binding))


RECIPES = {
    "kalman": Recipe(ScalarBinding, KalmanLikelihood, KalmanEngine),
    "counts": Recipe(GridBinding, CountsLikelihood, GridEngine),
    "nonlinear": Recipe(GridBinding, GridLikelihood, GridEngine),
    "vector": Recipe(VectorBinding, GaussianLikelihood, VectorGaussianEngine),
    "vector counts": Recipe(VectorBinding, LaplaceLikelihood, VectorEngine),
    "vector nonlinear": Recipe(NonlinearBinding, NonlinearLikelihood, NonlinearEngine),
    "student": Recipe(VectorBinding, StudentLikelihood, VectorEngine),
    "student trend": Recipe(VectorBinding, StudentTrendLikelihood, VectorEngine),
    "joint": Recipe(JointBinding, JointLikelihood, JointGaussianEngine),
    "joint counts": Recipe(JointBinding, JointCountsLikelihood, JointLatentEngine),
    "spatial": Recipe(GaussianSpatialBinding, SpatialLikelihood, SpatialGaussianEngine),
    "spatial counts": Recipe(SpatialBinding, SpatialCountsLikelihood, SpatialLatentEngine),
    "scheme": Recipe(SchemeBinding, SchemeMarginal, SchemeEngine),
    "model file": Recipe(ModelFileBinding, ModelFileLikelihood, ModelFileEngine),
}


def recipe_for(model: Model) -> Recipe:
    """Choose what serves a model.

    Data with known errors move a linear model of one population to a vector recipe, which has the
    same methods but for reml2010, and is slower.
    """
    if isinstance(model, CustomModel):
        return RECIPES["model file"]
    if isinstance(model, Scheme):
        return RECIPES["scheme"]
    if isinstance(model, Joint):
        return RECIPES["joint" if is_gaussian(model) else "joint counts"]
    if isinstance(model, Spatial):
        if not observer(model)._has_kernels:
            raise DataError(f"spatial cannot take {model.observation} observation. Use negbin.")
        return RECIPES["spatial counts" if observer(model).counts else "spatial"]
    if needs_system(model):
        check_combination(model)
        return _vector_recipe(model)
    if not is_gaussian(model):
        return RECIPES["counts" if model._is_linear else "nonlinear"]
    # The exhaustive search has its own reduced form of the built-in transitions.
    return RECIPES["kalman" if is_unaltered(model) else "vector"]


def bind(model: ModelSource, data: Source) -> Engine:
    """Read the data that a model needs, check them against it, and return its engine."""
    model = as_model(model)
    recipe = recipe_for(model)
    if recipe.takes_one_series:
        if not isinstance(data, Observations):
            data = read(data, covariates=model.columns or None)
        if data.se_log is not None:
            recipe = _vector_recipe(model)
    return recipe.make(model, data)


def _vector_recipe(model: Model) -> Recipe:
    if not has_linear_state(model):
        return RECIPES["vector nonlinear"]
    if observer(model).counts:
        return RECIPES["vector counts"]
    if is_gaussian(model):
        return RECIPES["vector"]
    has_free_level = isinstance(model, ExponentialGrowth | SmoothTrend) and "x0" in model.free
    return RECIPES["student trend" if has_free_level else "student"]
