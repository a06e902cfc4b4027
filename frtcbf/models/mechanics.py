"""The equations of motion of a tree of links: M(q) q'' + b(q, q') = force.

b comes from the recursive Newton-Euler algorithm, M from the composite rigid bodies, and q'' from a
factorisation that follows the tree. See Featherstone, Rigid Body Dynamics Algorithms.
"""

from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from frtcbf.models.algebra import Term, Turn, cross, term, terms
from frtcbf.models.links import WORLD, Link, Place, snapped
from frtcbf.models.numbers import Body
from frtcbf.symbolic.graph import ZERO, Expression

_X, _Z = 0, 2
_ALONG = terms([0, 0, 1])


class _Inertia(NamedTuple):
    """About the origin of a frame."""

    mass: Term
    moment: np.ndarray
    tensor: np.ndarray

    def plus(self, other: "_Inertia") -> "_Inertia":
        return _Inertia(
            self.mass + other.mass, self.moment + other.moment, self.tensor + other.tensor
        )

    def seen_from(self, offset: np.ndarray) -> "_Inertia":
        """From a frame in which its origin is at that offset."""
        moment, tensor = self.moment + offset * self.mass, self.tensor.copy()
        both = moment + self.moment
        for i in range(3):
            tensor[i, i] += offset[i - 1] * both[i - 1] + offset[i - 2] * both[i - 2]
            j = (i + 1) % 3
            tensor[i, j] = tensor[j, i] = (
                tensor[i, j] - offset[i] * moment[j] - self.moment[i] * offset[j]
            )
        return _Inertia(self.mass, moment, tensor)


class Mechanism:
    def __init__(
        self,
        links: Sequence[Link],
        positions: Sequence[Expression],
        payloads: Sequence[tuple[Place, Expression]],
    ) -> None:
        """Each payload is a point of that mass."""
        self.links, self.turns, self.offsets = links, [], []
        for link, position in zip(links, positions, strict=True):
            (first, tilt, last), joint, offset = link.turns, link.joint, terms(link.offset)
            own = Turn(_Z, last - joint.reference, position) if joint.is_hinge else Turn(_Z, last)
            self.turns.append([Turn(_Z, first), Turn(_X, tilt), own])
            slide = 0 if joint.is_hinge else term(position) - joint.reference
            self.offsets.append(offset + self._upward(len(self.turns) - 1, _ALONG) * slide)
        self.inertias = [
            _Inertia(
                term(each.mass),
                terms(snapped(each.moment)),
                terms(snapped((each.inertia + each.inertia.T) / 2)),
            )
            for each in links
        ]
        self.payloads = payloads
        self._load(self.inertias)

    def _load(self, inertias: list[_Inertia]) -> None:
        for (index, point), mass in self.payloads:
            if index != WORLD:
                load = _Inertia(term(mass), terms(np.zeros(3)), terms(np.zeros((3, 3))))
                inertias[index] = inertias[index].plus(load.seen_from(terms(point)))

    def _upward(self, index: int, vector: np.ndarray) -> np.ndarray:
        """In the parent's axes."""
        for turn in reversed(self.turns[index]):
            vector = turn.of(vector)
        return vector

    def _downward(self, index: int, vector: np.ndarray) -> np.ndarray:
        for turn in self.turns[index]:
            vector = turn.of(vector, -1)
        return vector

    def _passed_up(
        self, index: int, torque: np.ndarray, force: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        force = self._upward(index, force)
        return self._upward(index, torque) + cross(self.offsets[index], force), force

    def _on_joint(self, index: int, torque: np.ndarray, force: np.ndarray) -> Term:
        return (torque if self.links[index].joint.is_hinge else force)[_Z]

    def _lineage(self, index: int) -> Iterator[int]:
        """The link, and those that carry it."""
        while index != WORLD:
            yield index
            index = self.links[index].parent

    def position(self, place: Place) -> np.ndarray:
        """In the world."""
        point = terms(place[1])
        for index in self._lineage(place[0]):
            point = self.offsets[index] + self._upward(index, point)
        return point

    def bias(self, speeds: Sequence[Expression], gravity: Sequence[float]) -> list[Term]:
        """b: the forces that would keep all speeds as they are."""
        return self._newton_euler(self.inertias, speeds, gravity)

    def weight(
        self, gravity: Sequence[float], share: Callable[[Body], float], is_loaded: bool
    ) -> list[Term]:
        """The forces that hold up that share of each body, and the payloads if `is_loaded`."""
        inertias = []
        for link in self.links:
            masses = np.array([share(part.body) * part.body.mass for part in link.parts])
            moment = masses @ np.reshape([part.center for part in link.parts], (-1, 3))
            inertias.append(_Inertia(term(masses.sum()), terms(moment), terms(np.zeros((3, 3)))))
        if is_loaded:
            self._load(inertias)
        return self._newton_euler(inertias, [ZERO] * len(inertias), gravity)

    def _newton_euler(
        self, inertias: list[_Inertia], speeds: Sequence[Expression], gravity: Sequence[float]
    ) -> list[Term]:
        motions = {WORLD: (terms(np.zeros(3)), terms(np.zeros(3)), terms(np.negative(gravity)))}
        loads = []
        for index, (link, (mass, moment, tensor)) in enumerate(
            zip(self.links, inertias, strict=True)
        ):
            (spin, spin_rate, push), offset = motions[link.parent], self.offsets[index]
            push = push + cross(spin_rate, offset) + cross(spin, cross(spin, offset))
            spin, spin_rate, push = (
                self._downward(index, each) for each in (spin, spin_rate, push)
            )
            own = _ALONG * term(speeds[index])
            if link.joint.is_hinge:
                spin, spin_rate = spin + own, spin_rate + cross(spin, own)
            else:
                push = push + 2 * cross(spin, own)
            motions[index] = spin, spin_rate, push
            torque = tensor @ spin_rate + cross(spin, tensor @ spin) + cross(moment, push)
            loads.append(
                [torque, push * mass + cross(spin_rate, moment) + cross(spin, cross(spin, moment))]
            )
        for index in reversed(range(len(self.links))):
            if (parent := self.links[index].parent) != WORLD:
                passed = self._passed_up(index, *loads[index])
                loads[parent] = [
                    own + more for own, more in zip(loads[parent], passed, strict=True)
                ]
        return [self._on_joint(index, *load) for index, load in enumerate(loads)]

    def mass_matrix(self) -> np.ndarray:
        composites, matrix = (
            list(self.inertias),
            terms(np.diag([each.joint.armature for each in self.links])),
        )
        for index in reversed(range(len(self.links))):
            (mass, moment, tensor), link = composites[index], self.links[index]
            load = (
                (tensor[_Z], cross(_ALONG, moment))
                if link.joint.is_hinge
                else (cross(moment, _ALONG), _ALONG * mass)
            )
            for other in self._lineage(index):
                matrix[index, other] = matrix[other, index] = matrix[index, other] + self._on_joint(
                    other, *load
                )
                load = self._passed_up(other, *load)
            if link.parent != WORLD:
                for turn in reversed(self.turns[index]):
                    tensor = turn.of_tensor(tensor)
                moved = _Inertia(mass, self._upward(index, moment), tensor).seen_from(
                    self.offsets[index]
                )
                composites[link.parent] = composites[link.parent].plus(moved)
        return matrix


def solve(matrix: np.ndarray, forces: Sequence[Term]) -> list[Term]:
    """From the leaves to the root, and back. A joint that moves no mass divides by 0.

    In that order the zeros between the branches of a tree stay zeros, and cost nothing.
    """
    matrix, found = matrix.copy(), list(forces)
    for index in reversed(range(len(found))):
        inverse = matrix[index, index].inverse()
        for carrier in reversed(range(index)):
            share = matrix[index, carrier] * inverse
            for other in reversed(range(carrier + 1)):
                matrix[carrier, other] -= share * matrix[index, other]
            matrix[index, carrier] = share
            found[carrier] -= share * found[index]
        found[index] *= inverse
    for index in range(len(found)):
        for carrier in reversed(range(index)):
            found[index] -= matrix[index, carrier] * found[carrier]
    return found
