"""What a model offers beyond its value, which decides the subsolvers that `auto` can offer."""

from typing import NamedTuple


class Traits(NamedTuple):
    constrained: bool = False
    residuals: bool = False
    gradients: bool = False  # the model gives all the derivatives that the merit's gradient needs
    ripple: float | None = None  # see `landscape`
