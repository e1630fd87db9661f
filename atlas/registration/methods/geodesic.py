"""Geodesics of diffeomorphisms, entirely within a band of frequencies (Zhang et al.).

Vector fields are coefficients (3, I, J, K) of a `Spectrum`, in voxels. Equation numbers are the paper's.
"""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from atlas.registration.methods.spectrum import Spectrum

COURANT = 2.5  # radians that the shortest wave may travel in a time step; Runge-Kutta is stable up to 2.8


class Geodesics:
    """Geodesic shooting under the metric L = (1 − αΔ)^power, with the discrete Laplacian Δ."""

    def __init__(self, spectrum: Spectrum, alpha: float, power: float) -> None:
        x, y, z = (2 - 2 * xi.cos() for xi in spectrum.frequencies)
        self.spectrum, self.metric = spectrum, (1 + alpha * (x + y + z)) ** power

    def steps_for(self, velocity: Tensor) -> int:
        """How many time steps keep the integration from this initial velocity stable."""
        highest = torch.stack([xi.max() for xi in self.spectrum.frequencies])
        travel = (self.spectrum.values(velocity) * highest[:, None, None, None]).square().sum(0).max().sqrt()
        return max(1, math.ceil(float(travel) / COURANT))

    def evolve(self, velocity: Tensor, time: float) -> Tensor:
        """The velocity after `time`, which may be negative."""
        return self.integrate(self._epdiff, velocity, time, self.steps_for(velocity * time))

    def shoot(self, velocity: Tensor, steps: int) -> tuple[Tensor, Tensor]:
        """Integrate from v₀.

        Return v₁ and the displacement u₁ of the inverse map, which pulls the moving image.
        """
        final = self.integrate(self._forward, torch.stack([velocity, torch.zeros_like(velocity)]), 1, steps)
        return final[0], final[1]

    def pull_back(self, velocity: Tensor, displacement: Tensor, gradient: Tensor, steps: int) -> Tensor:
        """From a `gradient` in u₁ to the gradient in v₀, given both results of `shoot`.

        These are the reduced adjoint Jacobi equations. They hold for the continuous flow, so the result
        differs from the derivative of `shoot` by what the band and the time steps leave out.
        """
        space = self.spectrum
        slopes = space.values(space.gradient(displacement))
        force = -gradient - space.truncated(
            (slopes * space.values(gradient)).sum(1)
        )  # eq. 15: −(Dψ)ᵀ·gradient
        state = torch.stack([velocity, force, torch.zeros_like(force)])
        return self.metric * self.integrate(self._backward, state, -1, steps)[2]

    def integrate(self, rate: Callable[[Tensor], Tensor], state: Tensor, time: float, steps: int) -> Tensor:
        """Integrate by classical Runge-Kutta. Euler steps would amplify every wave that the flow carries."""
        step = time / steps
        for _ in range(steps):
            first = rate(state)
            second = rate(state.add(first, alpha=step / 2))
            third = rate(state.add(second, alpha=step / 2))
            fourth = rate(state.add(third, alpha=step))
            state = state.add((first + fourth).add(second + third, alpha=2), alpha=step / 6)
        return state

    def _epdiff(self, velocity: Tensor) -> Tensor:
        v, m = self._with_divergence(velocity), self._with_curl(self.metric * velocity)
        return -self._coadjoint(v, m) / self.metric

    def _forward(self, state: Tensor) -> Tensor:
        """EPDiff, dv/dt = −K ad*_v Lv (eq. 7), and du/dt = −v − Du·v (eq. 11)."""
        space, (velocity, displacement) = self.spectrum, state
        v, m = self._with_divergence(velocity), self._with_curl(self.metric * velocity)
        x, y, z = space.values(space.gradient(displacement))
        advection = (x * v[0]).addcmul(y, v[1]).addcmul(z, v[2])
        return -torch.stack([self._coadjoint(v, m) / self.metric, velocity + space.truncated(advection)])

    def _backward(self, state: Tensor) -> Tensor:
        """EPDiff, dp/dt = −ad*_v p, and dw/dt = ad_v w − K(p + ad*_w Lv).

        This is eq. 16 for v̂ = Kp and ĥ = w, derived afresh: its first equation should act on v̂, not ĥ.
        """
        velocity, force, adjoint = state
        v, w = self._with_divergence(velocity), self._with_divergence(adjoint)
        m, p = self._with_curl(self.metric * velocity), self._with_curl(force)
        change = self._bracket(v, w) - (force + self._coadjoint(w, m)) / self.metric
        return torch.stack([-self._coadjoint(v, m) / self.metric, -self._coadjoint(v, p), change])

    def _with_divergence(self, vectors: Tensor) -> Tensor:
        return self.spectrum.values(torch.cat([vectors, self.spectrum.divergence(vectors)[None]]))

    def _with_curl(self, vectors: Tensor) -> Tensor:
        return self.spectrum.values(torch.cat([vectors, self.spectrum.curl(vectors)]))

    def _coadjoint(self, v: Tensor, m: Tensor) -> Tensor:
        """ad*_v m = (Dv)ᵀm + Dm·v + m div v, as ∇(m·v) + curl m × v + m div v: half as many transforms."""
        space = self.spectrum
        dot = (m[0] * v[0]).addcmul(m[1], v[1]).addcmul(m[2], v[2])
        rest = _cross(m[3:], v).addcmul(m[:3], v[3])
        return space.gradient(space.truncated(dot)) + space.truncated(rest)

    def _bracket(self, v: Tensor, w: Tensor) -> Tensor:
        """ad_v w = Dv·w − Dw·v, as curl(v × w) + w div v − v div w."""
        space = self.spectrum
        rest = (w[:3] * v[3]).addcmul(v[:3], w[3], value=-1)
        return space.curl(space.truncated(_cross(v, w))) + space.truncated(rest)


def _cross(a: Tensor, b: Tensor) -> Tensor:
    return torch.stack([(a[i] * b[j]).addcmul(a[j], b[i], value=-1) for i, j in ((1, 2), (2, 0), (0, 1))])
