"""The coordinates in which the optimiser moves."""

from typing import NamedTuple

import numpy as np

from glrl_fast.estimation.objective import Prepared
from glrl_fast.support.arrays import Flags, Floats

GAMMA_MARGIN = 0.02  # near 1, a change in γ matters about as often as a path has links


class Box(NamedTuple):
    lower: Floats
    upper: Floats

    def clip(self, theta: Floats) -> Floats:
        return np.clip(theta, self.lower, self.upper)

    def blocks(self, theta: Floats, direction: Floats) -> Flags:
        return ((theta <= self.lower) & (direction <= 0)) | (
            (theta >= self.upper) & (direction >= 0)
        )

    def holding(self, held: Flags, theta: Floats) -> "Box":
        return Box(np.where(held, theta, self.lower), np.where(held, theta, self.upper))


class Chart:
    """Coefficients in their units, log μG, and −log(1 + GAMMA_MARGIN − γ)."""

    def __init__(self, likelihood: Prepared) -> None:
        model, names = likelihood.model, np.array(likelihood.names)
        self.units, self.is_mu_g, self.is_gamma = (
            likelihood.units,
            names == "mu_g",
            names == "gamma",
        )
        self.is_global = np.isin(names, list(model.global_utility))

    def coordinates(self, theta: Floats) -> Floats:
        x = theta / self.units
        x[self.is_mu_g] = np.log(x[self.is_mu_g])
        x[self.is_gamma] = -np.log(1 + GAMMA_MARGIN - theta[self.is_gamma])
        return x

    def rates(self, theta: Floats) -> Floats:
        """dθ/dx"""
        scales = np.where(self.is_mu_g, theta, 1 + GAMMA_MARGIN - theta)
        return np.where(self.is_mu_g | self.is_gamma, scales, self.units)

    def reach(self, theta: Floats) -> Floats:
        """The longest step. A wild trial underflows and teaches little, so a term may double."""
        coefficients = np.maximum(1.0, np.abs(theta / self.units))
        return np.where(self.is_mu_g | self.is_gamma, 1.5, coefficients)

    def moved(self, theta: Floats, step: Floats) -> Floats:
        """The point that a step leads to, along a line that is straight in (μG·βG, μG).

        Feasibility depends on μG·βG alone. Such a line can follow the edge of feasibility, where
        μG·βG stays put, and also the ridge along which μG runs off, where βG does.
        """
        change, growth = step * self.rates(theta), float(step[self.is_mu_g].sum())
        if growth:
            change[self.is_mu_g] *= np.expm1(growth) / growth
            change[self.is_global] *= -np.expm1(-growth) / growth
        if rise := float(step[self.is_gamma].sum()):
            change[self.is_gamma] *= -np.expm1(-rise) / rise
        return theta + change
