"""What a model offers beyond its value, which decides the subsolvers that `auto` can offer."""

from typing import NamedTuple

from ccray._engine.tuning import TUNING


class Traits(NamedTuple):
    constrained: bool = False
    residuals: bool = False
    gradients: bool = False  # the model gives all the derivatives that the merit's gradient needs
    ripple: float | None = None  # see `landscape`

    @property
    def rugged(self) -> bool:
        return self.ripple is not None and self.ripple >= TUNING.landscape.rugged
