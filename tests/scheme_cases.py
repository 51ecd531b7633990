"""Every form of every kernel, for tests that must cover them all."""

from typing import NamedTuple

from pyro_hams import (
    ABOBA,
    BAOAB,
    BP,
    GJF,
    HAMS,
    HAMSB,
    IL,
    SPV,
    VEC,
    GeneralHAMS,
    Mannella,
    ShiftedHAMS,
)


class Case(NamedTuple):
    kernel: type
    options: dict

    def __str__(self):
        return "-".join([self.kernel.__name__, *self.options])

    @property
    def has_sde_limit(self):
        return self.options.keys().isdisjoint({"a1", "phi", "shift"})

    def with_step(self, step_size, friction):
        """The kernel's arguments. A fixed matrix A takes no step size or friction."""
        step = {} if "a1" in self.options else {"step_size": step_size, "friction": friction}
        return {**self.options, **step}


CASES = [
    Case(HAMS, {}),
    Case(HAMS, {"k": 1}),
    Case(HAMSB, {}),
    Case(GeneralHAMS, {"position_friction": 0.4}),
    Case(GeneralHAMS, {"phi": 0.2}),
    Case(GeneralHAMS, {"position_friction": 0.4, "phi": 0.2}),
    Case(GeneralHAMS, {"a1": 0.3, "a2": 0.45, "a3": 1.4}),
    Case(GeneralHAMS, {"a1": 0.3, "a2": 0.45, "a3": 1.4, "phi": 0.2}),
    Case(ShiftedHAMS, {}),
    Case(ShiftedHAMS, {"shift": 0.25}),
    Case(ShiftedHAMS, {"position_friction": 0.4}),
    *(Case(k, form) for k in (BAOAB, GJF, IL) for form in ({}, {"rescaled": True})),
    *(Case(k, form) for k in (ABOBA, SPV, Mannella, BP, VEC) for form in ({}, {"modified": True})),
]


def scheme_of(kernel, options):
    """The scheme that a public kernel builds from these arguments."""
    return kernel(potential_fn=sum, **options)._settings.scheme
