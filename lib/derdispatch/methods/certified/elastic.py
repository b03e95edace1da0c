"""The limits that the interior-point loop watches, as rows  g - margin + slack = 0.

Each step watches its own rows, and may break them all by one margin, at a price. So the loop has
an answer where no dispatch is feasible: the least-violating one. In arrays of slacks and duals,
the margin is the last column.
"""

import numpy as np

ROW_BARRIERS = 16
EXCHANGED_SHARE = 1 / 4
IDLE_DUAL_SHARE = 0.02


def barrier_weights(count: int) -> np.ndarray:
    """Many rows are near copies. At full weight their barriers would push a feeder to collapse."""
    return np.r_[np.full(count, min(1, ROW_BARRIERS / count)), 1] if count else np.zeros(0)


def overlooked(excess: np.ndarray, watched: np.ndarray) -> float:
    """How far a row that is not watched is broken, beyond its step's margin."""
    margin = np.take_along_axis(excess, watched, axis=1).max(axis=1, initial=0)
    return float((excess.max(axis=1) - margin).max())


def exchange(
    excess: np.ndarray, watched: np.ndarray, slack: np.ndarray, dual: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Put the most pressing rows that are not watched in the places of idle ones."""
    count = min(int(EXCHANGED_SHARE * watched.shape[1]), excess.shape[1] - watched.shape[1])
    if not count:
        return watched, slack, dual
    steps, outside = np.arange(len(excess))[:, None], excess.copy()
    outside[steps, watched] = -np.inf
    entering = np.argpartition(-outside, count - 1, axis=1)[:, :count]
    entering = entering[steps, np.argsort(-outside[steps, entering], axis=1)]
    place = np.argsort(excess[steps, watched], axis=1)[:, :count]
    idle = dual[steps, place] < IDLE_DUAL_SHARE * dual[:, :-1].sum(axis=1, keepdims=True)
    swap = idle & (excess[steps, entering] > excess[steps, watched[steps, place]])
    if not swap.any():
        return watched, slack, dual

    room = np.abs(slack[:, -1:] - excess[steps, entering])
    room = np.where(
        swap, np.maximum(room, slack[:, :-1].min(1, keepdims=True)), slack[steps, place]
    )
    watched, slack, dual = watched.copy(), slack.copy(), dual.copy()
    watched[steps, place] = np.where(swap, entering, watched[steps, place])
    dual[steps, place] *= slack[steps, place] / room
    slack[steps, place] = room
    return watched, slack, dual


class ElasticRows:
    """The rows and margins, eliminated from one Newton system."""

    def __init__(
        self,
        excess: np.ndarray,
        jacobian: np.ndarray,
        slack: np.ndarray,
        dual: np.ndarray,
        margin_price: float,
    ) -> None:
        self.jacobian, self.dual, self.margin_price = jacobian, dual, margin_price
        self.residual = excess - slack[:, -1:] + slack[:, :-1]
        self.weight = dual / slack
        self.total = self.weight.sum(axis=1, keepdims=True)

    def error(self) -> float:
        """What the rows' departure from their linear model is worth."""
        return float(np.abs(self.residual * self.dual[:, :-1]).sum())

    def stiffness(self) -> np.ndarray:
        """The root of a weighted covariance of the rows' gradients, with zero as the margin's."""
        gradients = np.concatenate([self.jacobian, 0 * self.jacobian[:, :, :1]], axis=2)
        mean = gradients @ (self.weight / self.total)[:, :, None]
        spread = (gradients - mean) * np.sqrt(self.weight)[:, None]
        return spread

    def force(self, target: np.ndarray) -> np.ndarray:
        """How the change of the rows' duals would push the units if none moved."""
        return -(self.jacobian @ self._moves(target, 0.0)[1][:, :-1, None])[..., 0]

    def moves(self, target: np.ndarray, fed: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return self._moves(target, (fed[:, None] @ self.jacobian)[:, 0])

    def _moves(self, target: np.ndarray, rise: np.ndarray | float) -> tuple[np.ndarray, np.ndarray]:
        rise = np.c_[self.residual + rise, np.zeros(len(target))]
        wanted = (target + self.weight * rise).sum(axis=1, keepdims=True) - self.margin_price
        slack = wanted / self.total - rise
        return slack, target - self.dual - self.weight * slack
