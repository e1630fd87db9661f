"""The registration settings of each round. They do not depend on the number of rounds, so more can follow."""

from math import log2

from atlas.recipe.model import RegistrationSettings
from atlas.registration.settings import Settings

# By round: the iterations from coarse to fine, and the stiffness. Early templates are blurred, and a
# scan that is fitted closely to one stays in a poor optimum.
ROUNDS: list[tuple[tuple[int, ...], float]] = [
    ((15, 15, 0), 3.0),
    ((10, 15, 0), 2.0),
    ((0, 10, 10), 2.0),
    ((0, 0, 12), 1.0),
]


def round_settings(recipe: RegistrationSettings, index: int, resolution: float) -> Settings:
    """The settings of round `index`, from 0, for an atlas with voxels of `resolution` mm."""
    wanted, spacing = _in_round(recipe.resolution, index), _in_round(recipe.spacing, index)
    skipped = 0 if wanted is None else max(0, round(log2(wanted / resolution)))
    iterations, stiffness = ROUNDS[min(index, len(ROUNDS) - 1)]
    while wanted is not None and not iterations[-1]:  # the recipe says which levels to skip
        iterations = iterations[:-1]
    return Settings(
        method=recipe.method,
        similarity=recipe.similarity,
        iterations=tuple(recipe.iterations or iterations) + (0,) * skipped,
        spacing=Settings.spacing if spacing is None else max(2.0, spacing / (resolution * 2**skipped)),
        bending=_in_round(recipe.bending, index) or 0.0,
        diffusion=(_in_round(recipe.diffusion, index) or 0.0) * stiffness,
        jacobian=_in_round(recipe.jacobian, index) or 0.0,
    )


def from_scratch(recipe: RegistrationSettings, index: int, resolution: float) -> Settings:
    """The same round's settings for a registration that has no warm start."""
    cold = recipe.model_copy(update={"iterations": recipe.iterations or list(Settings.iterations)})
    return round_settings(cold, max(index, len(ROUNDS) - 1), resolution)


def is_settled(recipe: RegistrationSettings, index: int, resolution: float) -> bool:
    """Whether every later round has this round's settings."""
    longest = max([len(ROUNDS), *(len(value) for _, value in recipe if isinstance(value, list))])
    now = round_settings(recipe, index, resolution)
    return all(round_settings(recipe, later, resolution) == now for later in range(index, longest))


def _in_round(value: float | list[float] | None, index: int) -> float | None:
    return value[min(index, len(value) - 1)] if isinstance(value, list) else value
