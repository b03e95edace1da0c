"""Unit discs as second-order cones, with Nesterov-Todd scaling.

A cone's vector is a pair (real head, complex tail), and lies inside where head > |tail|.
"""

import numpy as np

Cone = tuple[np.ndarray, np.ndarray]


def dot(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    return a.real * b.real + a.imag * b.imag


def determinant(head: np.ndarray | float, tail: np.ndarray) -> np.ndarray:
    return head * head - dot(tail, tail)


def nearness(head: np.ndarray | float, tail: np.ndarray, move: tuple) -> float:
    """The reciprocal of the longest step along `move` that stays inside every cone."""
    inside = determinant(head, tail)
    linear = head * move[0] - dot(tail, move[1])
    root = np.sqrt(np.maximum(linear**2 - inside * determinant(*move), 0))
    return float(((root - linear) / inside).max(initial=0))


class Scaling:
    """The W with  W dual = W^-1 (1, point)."""

    def __init__(self, point: np.ndarray, dual: Cone) -> None:
        primal_size, dual_size = np.sqrt(determinant(1.0, point)), np.sqrt(determinant(*dual))
        inner = (dual[0] + dot(point, dual[1])) / (primal_size * dual_size)
        norm = 1 / np.sqrt(2 + 2 * inner)
        self.head = (1 / primal_size + dual[0] / dual_size) * norm
        self.tail = point * (norm / primal_size) - dual[1] * (norm / dual_size)
        self.stiffness = dual_size / primal_size
        self._stretch = 1 / np.sqrt(self.stiffness)
        self._scaled = self._apply(dual, 1)
        self._scaled_determinant = primal_size * dual_size

    def curvature(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """W^-2 on the tail (p, q), written as  along p^2 + across (q + tilt p)^2."""
        p, q = self.tail.real, self.tail.imag
        across = 1 + 2 * q * q
        along = self.stiffness * (1 + 2 * p * p / across)
        return along, self.stiffness * across, 2 * p * q / across

    def response(self, move: np.ndarray) -> Cone:
        """W^-2 (0, move)"""
        inner = 2 * dot(self.tail, move)
        return -self.stiffness * self.head * inner, self.stiffness * (move + inner * self.tail)

    def target(self, barrier: float, move: np.ndarray, dual_move: Cone) -> Cone:
        """The dual that the corrector aims for, given the predictor's moves."""
        a, b = self._apply((np.zeros(move.shape), move), -1), self._apply(dual_move, 1)
        head, tail = barrier - a[0] * b[0] - dot(a[1], b[1]), -a[0] * b[1] - b[0] * a[1]
        scaled_head, scaled_tail = self._scaled
        first = (scaled_head * head - dot(scaled_tail, tail)) / self._scaled_determinant
        return self._apply((first, (tail - first * scaled_tail) * (1 / scaled_head)), -1)

    def _apply(self, x: Cone, power: int) -> Cone:
        inner, stretch = dot(self.tail, x[1]), self._stretch**power
        tail = x[1] + (power * x[0] + inner / (1 + self.head)) * self.tail
        return stretch * (self.head * x[0] + power * inner), stretch * tail
