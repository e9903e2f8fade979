"""The base of methods that nest another one."""

from typing import Any

from jax import Array

from jaxes._core.layout import Layout
from jaxes._core.method import Method, Sample


class Wrapper(Method):
    """Forwards every question to `inner`. The model is a NamedTuple with the field `inner`."""

    def __init__(self, layout: Layout, inner: Method) -> None:
        super().__init__(layout)
        self.inner = inner
        self.size = inner.size
        self.period = inner.period
        self.objectives = inner.objectives
        self.slice_size = inner.slice_size
        self.patience = inner.patience
        self.vigil = inner.vigil
        self.all_discrete = inner.all_discrete
        self.reads_plateaus = inner.reads_plateaus
        self.ends_soon = inner.ends_soon
        self.slope_growth = inner.slope_growth
        self.stalls_on_rounding = inner.stalls_on_rounding
        self.freezes_coordinates = inner.freezes_coordinates

    def inner_sample(self, sample: Sample) -> Sample:
        """The sample as `inner` drew it."""
        return sample

    def sample(self, model: Any, key: Array) -> Sample:
        return self.inner.sample(model.inner, key)

    def adopt(self, model: Any, sample: Sample, points: Array, edited: Array) -> Sample:
        return self.inner.adopt(model.inner, sample, points, edited)

    def update(self, model: Any, sample: Sample, fitness: Array) -> Any:
        return model._replace(inner=self.inner.update(model.inner, self.inner_sample(sample), fitness))

    def mean(self, model: Any) -> Array:
        return self.inner.mean(model.inner)

    def std(self, model: Any) -> Array:
        return self.inner.std(model.inner)

    def move(self, model: Any, mean: Array | None, factor: Array | None) -> Any:
        return model._replace(inner=self.inner.move(model.inner, mean, factor))

    def forget(self, model: Any) -> Any:
        return model._replace(inner=self.inner.forget(model.inner))

    def refresh(self, model: Any) -> Any:
        inner = self.inner.refresh(model.inner)
        return model if inner is model.inner else model._replace(inner=inner)

    def extent(self, model: Any) -> tuple[Array, Array]:
        return self.inner.extent(model.inner)

    def thinness(self, model: Any) -> Array | None:
        return self.inner.thinness(model.inner)

    def witnesses(self, model: Any) -> Any:
        return model._replace(inner=self.inner.witnesses(model.inner))

    def completes(self, model: Any, sample: Sample, fitness: Array) -> Array | bool:
        return self.inner.completes(model.inner, self.inner_sample(sample), fitness)

    def cost(self, model: Any) -> Array | int:
        return self.inner.cost(model.inner)

    def checks(self, before: Any, sample: Sample, after: Any) -> Array | int:
        return self.inner.checks(before.inner, self.inner_sample(sample), after.inner)

    def front(self, model: Any) -> tuple[Array, Array]:
        return self.inner.front(model.inner)
