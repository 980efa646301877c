"""What is asked of some dynamics: where A and B are, how progress is measured, and whether the time counts."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

from farm.kernels.score import place_with_fit, scored
from farm.models.fit import Fit, Forcing
from farm.models.regions import Features, Regions, StateFunction
from farm.usercode.inspection import is_users_callable


@dataclass(frozen=True)
class Question:
    """All that goes into a model's score. `Model.with_question` puts another question to the same dynamics."""

    order: StateFunction | None = None  # λ, if the user gives it as a function or a formula
    has_order: bool = True  # without `order`, λ comes from the `weights` or from the engine
    regions: Regions = field(default_factory=Regions)  # A and B, where they are not thresholds of λ
    features: Features | None = None  # the numbers to learn λ from, if they are not the state's own
    weights: Mapping[str, float] | None = None  # λ as a weighted sum of the counts of some species
    fit: Fit | None = None  # a learned λ, which takes the place of the given one in the score
    forcing: Forcing | None = None  # of slow reactions
    names: Mapping[str, Any] = field(default_factory=dict, compare=False)  # that a formula may use
    size: int = 0  # of a state that a formula may index
    clocked: bool = False  # states carry the time: see `configurations.clock`
    only_first_product: bool = False  # a trial that reaches another has failed, though a walker restarts there too
    order_is_feature: bool = False  # an engine's λ is the one number to learn from

    @classmethod
    def of(
        cls, order: Any, in_a: Any, in_b: Any, features: Any, names: Mapping[str, Any] = {}, size: int = 0
    ) -> "Question":
        """Read the arguments of a model's constructor. `names` and `size` are for formulas: see `formulas.compiled`."""
        return cls(
            order=None if order is None else StateFunction.of("order", order, names, size),
            has_order=order is not None,
            regions=Regions(in_a, in_b, names, size),
            features=None if features is None else Features(features, names, size),
            names=names,
            size=size,
        )

    @property
    def timed_order(self) -> StateFunction | None:
        """The order parameter, if it takes the time."""
        return self.order if self.order and self.order.uses_time else None

    @property
    def uses_time(self) -> bool:
        return any(part.uses_time for part in (self.order, self.features, *self.regions.tests) if part)

    @property
    def has_users_functions(self) -> bool:
        """Whether any part is Python that the user wrote, and not a formula."""
        return any(is_users_callable(part.given) for part in (self.order, self.features, *self.regions.tests) if part)

    @property
    def scored(self) -> bool:
        """Whether the score is more than sign·λ."""
        return self.clocked or bool(self.regions.tests) or self.fit is not None

    def score_function(self, compiled: Callable[[Any], Any] = lambda function: function) -> Any:
        """Make the function that every loop calls for the score, passing it and its helpers through `compiled`.

        It takes the given λ, the learned one, the `place` from `Regions.locator`, the time, the sign, the three
        `ScoreParameters` and `Fit.edges`. Without a fit, the learned λ and the edges are ignored.
        """
        combine, locate, learns = compiled(scored), compiled(place_with_fit), self.fit is not None

        def score(order: float, learned: float, place: float, t: float, sign: float, scoring: Any, edges: Any) -> Any:
            if learns:
                return combine(learned, locate(learned, order, place, edges), t, scoring[0], scoring[1], scoring[2])
            return combine(sign * order, place, t, scoring[0], scoring[1], scoring[2])

        return compiled(score)


NO_EDGES = 0.0, 0.0, 0.0, 0.0
"""Stands in for `Fit.edges` where there is no fit."""
