"""A model as a system: its states, its inputs, its dynamics, and the places of its bodies."""

from collections.abc import Mapping
from functools import cached_property
from typing import Any

import numpy as np

from frtcbf.models.algebra import Term, term, terms
from frtcbf.models.links import make_links
from frtcbf.models.mechanics import Mechanism
from frtcbf.models.numbers import Actuator, Numbers, Range
from frtcbf.support.errors import InputError, suggest
from frtcbf.symbolic.graph import Expression, apply, symbol

KEY = "system.model"


class Robot:
    """`pushed` has the joints with a disturbing force, and `loaded` the bodies with a payload."""

    def __init__(
        self,
        numbers: Numbers,
        lock: Mapping[str, float],
        pushed: tuple[str, ...] = (),
        loaded: tuple[str, ...] = (),
    ) -> None:
        self.numbers, self.lock, self.pushed, self.loaded = numbers, lock, pushed, loaded
        _require_known(lock, [joint.name for joint in numbers.joints], "lock", "joint")
        self.links, self.places = make_links(numbers, lock)
        self.joints = [link.joint for link in self.links]
        names = [joint.name for joint in self.joints]
        _require_known(pushed, names, "push", "free joint")
        _require_known(loaded, list(self.places), "payload", "body or site")
        if not names:
            raise InputError("all joints are locked; leave one free", f"{KEY}.lock")
        self.actuators = [
            each for each in numbers.actuators if numbers.joints[each.joint].name in names
        ]
        self.states = (*names, *(f"{name}_speed" for name in names))
        if len(set(self.states)) < len(self.states):
            raise InputError("two joints give states of one name; rename one in the file", KEY)

    def state_limits(self) -> dict[str, Range]:
        speeds = [
            (each.speed_limit and (-each.speed_limit, each.speed_limit)) or None
            for each in self.joints
        ]
        return dict(
            zip(self.states, [*(joint.limits for joint in self.joints), *speeds], strict=True)
        )

    def wrapping(self) -> list[str]:
        """The hinges without limits, unless a spring or a servo counts their turns."""
        served = {self._joint_of(each) for each in self.actuators if each.gain[1] or each.bias[1]}
        return [
            joint.name
            for index, joint in enumerate(self.joints)
            if joint.is_hinge and not (joint.limits or joint.stiffness or index in served)
        ]

    def _joint_of(self, actuator: Actuator) -> int:
        return self.states.index(self.numbers.joints[actuator.joint].name)

    @cached_property
    def _variables(self) -> tuple[list[Expression], list[Expression]]:
        variables = list(map(symbol, self.states))
        return variables[: len(self.joints)], variables[len(self.joints) :]

    @cached_property
    def _mechanism(self) -> Mechanism:
        payloads = [(self.places[name], symbol(f"{name}_payload")) for name in self.loaded]
        return Mechanism(self.links, self._variables[0], payloads)

    def positions(self) -> dict[str, Expression]:
        return {
            f"{name}_{axis}": entry.expression
            for name, place in self.places.items()
            for axis, entry in zip("xyz", self._mechanism.position(place), strict=True)
        }

    def _affine(self, actuator: Actuator, factors: tuple[float, ...]) -> Term:
        position, speed = (
            actuator.gear * term(each[self._joint_of(actuator)]) for each in self._variables
        )
        return factors[0] + factors[1] * position + factors[2] * speed

    @cached_property
    def _equations(self) -> tuple[np.ndarray, list[Term]]:
        """M, and the forces besides those of the actuators and of dry friction, less b."""
        forces = []
        biases = self._mechanism.bias(self._variables[1], self.numbers.gravity)
        for joint, position, speed, bias in zip(self.joints, *self._variables, biases, strict=True):
            force = joint.stiffness * (joint.spring_rest - term(position)) - joint.damping * term(
                speed
            )
            if joint.name in self.pushed:
                force += term(symbol(f"{joint.name}_push"))
            forces.append(force - bias)
        return self._mechanism.mass_matrix(), forces

    def dynamics(self, has_friction: bool = True) -> list[Expression]:
        (matrix, forces), speeds = self._equations, self._variables[1]
        driven = [Term(0.0)] * len(self.joints)
        for each in self.actuators:
            force = self._affine(each, each.gain) * term(symbol(each.name)) + self._affine(
                each, each.bias
            )
            driven[self._joint_of(each)] += each.gear * _clipped(force, each.force_limits)
        forces = [
            force
            + _clipped(drive, joint.force_limits)
            - has_friction * joint.friction * term(apply("sign", speed))
            for joint, force, drive, speed in zip(self.joints, forces, driven, speeds, strict=True)
        ]
        try:
            return [*speeds, *(each.expression for each in self._mechanism.solve(matrix, forces))]
        except ZeroDivisionError:
            raise InputError("a joint moves no mass; give it an inertia, or lock it", KEY) from None

    def computed_torque(self, accelerations: list[Expression]) -> list[Expression] | None:
        """The controls that would give them, were there no limit. Each joint needs one actuator."""
        actuators, (matrix, forces) = self.actuators, self._equations
        if sorted(map(self._joint_of, actuators)) != list(range(len(self.joints))):
            return None
        if any(any(each.gain[1:]) or not each.gain[0] * each.gear for each in actuators):
            return None
        needed = matrix @ terms(accelerations) - forces
        return [
            (
                (needed[self._joint_of(each)] * (1 / each.gear) - self._affine(each, each.bias))
                * (1 / each.gain[0])
            ).expression
            for each in actuators
        ]

    @property
    def caveat(self) -> str:
        text = "Contacts are ignored, and a joint's limits are constraints and not stops."
        if mimics := ", ".join(joint.name for joint in self.joints if joint.mimics):
            text += f" The file ties {mimics} to another joint, but here each moves by itself."
        return text


def _clipped(force: Term, limits: Range) -> Term:
    if limits is None:
        return force
    return term(apply("min", apply("max", force.expression, limits[0]), limits[1]))


def _require_known(given: Any, known: list[str], key: str, kind: str) -> None:
    for name in given:
        if name not in known:
            raise InputError(f"it is no {kind}; {suggest(name, known)}", f"{KEY}.{key}.{name}")
