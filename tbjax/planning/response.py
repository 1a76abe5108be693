"""Costs and health as functions of the interventions' strengths, with exact gradients."""

import functools
from collections.abc import Sequence

import jax
import numpy as np
from jaxtyping import Array, Float

from tbjax._errors import InputError
from tbjax.planning.economics import Accounts
from tbjax.planning.valuation import Worth
from tbjax.projection.counting import PER_100K
from tbjax.projection.draws import Draws
from tbjax.projection.project import Projected
from tbjax.projection.restart import from_state, restarted
from tbjax.projection.rollout import JUST_ABOVE, Rollout

# The columns of `Response.expected`.
DALYS, COST, COST_PER_YEAR = range(3)


def _tallies(shared: tuple, row: tuple[Draws, Array], forward_mode: bool = False) -> tuple:
    (future, strengths), (draw, state) = shared, row
    solution = from_state(future, state).solve(draw, strengths, forward_mode)
    return future.tally.of(solution, future.times)[0], solution.status


def _slopes(shared: tuple, row: tuple[Draws, Array]) -> tuple:
    future, strengths, weights = shared

    def totals(strengths: Array) -> tuple[Array, Array]:
        tallied, status = _tallies((future, strengths), row, forward_mode=True)
        return (tallied[..., None] * weights).sum(axis=(0, 1)), status

    return jax.jacfwd(totals, has_aux=True)(strengths)


class Response:
    """What any mix of some levers costs and averts. A strength of 0 is today's, and 1 is in full.

    Args:
        projected: A projection with interventions, whose draws these are.
        accounts: Its valuation.
        levers: The interventions, none of which starts before the projection's tallies do.
        years: The number of years over which a yearly cost is averaged.
    """

    def __init__(
        self, projected: Projected, accounts: Accounts, levers: Sequence[Rollout], years: int
    ) -> None:
        self._future, draws = restarted(projected, levers)
        self._rows, self._accounts = (draws, projected.states), accounts
        self.size, self.draws, self.years = len(levers), draws.size, years
        people = projected.projection.draws["people"].sel(year=accounts.years).values
        self._people = people[:, None] / PER_100K
        self._cached = functools.cache(self._solve)

    def _solve(self, strengths: tuple[float, ...]) -> np.ndarray:
        tallied, status = self._future.each(_tallies, (np.array(strengths),), self._rows)
        if status.any():
            raise InputError(
                f"The solver failed for a package in {np.count_nonzero(status)} of {status.size} "
                "draws. An intervention may take a rate to an extreme."
            )
        return tallied * self._people

    def extra(self, strengths: np.ndarray) -> Float[np.ndarray, "draws years names"]:
        """The tallies in people, less the baseline's."""
        return self._cached(tuple(strengths)) - self._cached((0.0,) * self.size)

    def worth(self, strengths: np.ndarray) -> Worth:
        """What the mix costs and averts in each draw."""
        return Worth.of(self.extra(strengths), self._accounts.ledger, self._accounts.prices)

    def expected(self, strengths: np.ndarray) -> Float[np.ndarray, " 3"]:
        """The means over all draws of the DALYs averted, the cost, and the cost a year."""
        worth = self.worth(strengths)
        yearly = worth.yearly_cost.sum(axis=-1) / self.years
        return np.mean([worth.dalys_averted, worth.cost, yearly], axis=1)

    def slopes(self, strengths: np.ndarray, draws: int) -> Float[np.ndarray, "3 levers"]:
        """The gradient of `expected`, from up to that many draws.

        Prices are drawn apart from the epidemic, so their means serve.
        """
        ledger, prices = self._accounts.ledger, self._accounts.prices
        price = ledger.units @ prices.items.mean(axis=0)
        accounts = (
            -ledger.dalys @ prices.parts.mean(axis=0),
            ledger.discount[:, None] * price,
            price / self.years,
        )
        weights = np.stack([account * self._people for account in accounts], axis=-1)
        chosen = np.unique(np.linspace(0, self.draws - 1, draws).astype(int))
        rows = jax.tree.map(lambda column: column[chosen], self._rows)
        shared = np.maximum(strengths, JUST_ABOVE), weights
        slopes, _ = self._future.each(_slopes, shared, rows, directions=self.size)
        return np.nanmean(slopes, axis=0)
