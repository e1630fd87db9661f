"""The template update of the unbiased growth model (Niethammer, Hart and Zach), streamed over images."""

from torch import Tensor

from atlas.ops.sums import add_moments


class WeightedMean:
    """Σ w·x / Σ w at each voxel, and the spread about it. For a template, w is kernel·|J|·coverage."""

    def __init__(self, *, spread: bool = True) -> None:
        self.spread = spread
        self.sums: list[Tensor] = []  # Σw, Σw·x and, for the spread, Σw·x²

    def add(self, values: Tensor, weight: Tensor, first: int = 0, length: int | None = None) -> None:
        """`values` is (X, Y, Z) or (X, Y, Z, C), and `weight` is (X, Y, Z).

        They may be only the planes from `first` of a volume of `length` planes.
        """
        weight = weight if values.ndim == weight.ndim else weight[..., None]
        if not self.sums:
            likes = (weight, values, values)[: 2 + self.spread]
            self.sums = [like.new_zeros(length or len(like), *like.shape[1:]) for like in likes]
        add_moments(values, weight, [volume[first : first + len(weight)] for volume in self.sums])

    def merge(self, sums: list[Tensor]) -> None:
        """Add the `sums` of another mean, taken over other images."""
        self.sums = (
            [ours.add_(theirs) for ours, theirs in zip(self.sums, sums, strict=True)] if self.sums else sums
        )

    def mean(self) -> Tensor:
        """Σ w·x / Σ w, and 0 where the total weight is 0."""
        return self.sums[1] / self.sums[0].clamp(min=1e-20)

    def deviation(self) -> Tensor:
        return (
            (self.sums[2] / self.sums[0].clamp(min=1e-20)).sub_(self.mean().square_()).clamp_(min=0).sqrt_()
        )
