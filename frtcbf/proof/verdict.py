"""From a barrier to its verdict: search, then proof, then statistics."""

from __future__ import annotations

import dataclasses
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from frtcbf.barrier.cbf import CBF, VALID_VERDICTS
from frtcbf.barrier.network import Barrier
from frtcbf.barrier.own_network import has_kink
from frtcbf.problem.geometry import Geometry
from frtcbf.problem.magnitudes import oversized, widths_of
from frtcbf.problem.problem import Problem
from frtcbf.proof.clocks import WallClock
from frtcbf.proof.jumps import worst_jump
from frtcbf.proof.loop.breach import breach_at
from frtcbf.proof.loop.condition import require_policy
from frtcbf.proof.prover import Proof, Prover
from frtcbf.proof.search import (
    BARRIER,
    BREACHES,
    CONSTRAINT,
    INITIAL,
    LOOP,
    Findings,
    affordable,
    explore,
    search,
)
from frtcbf.proof.settings import ProofSettings
from frtcbf.proof.statistics import safe_set_size, survey
from frtcbf.proof.unfinished import Unfinished, claim_id
from frtcbf.support import ranks, signals
from frtcbf.support.errors import InputError, StorageError
from frtcbf.support.tensors import CPU, Random

RESULT_VERSION = 1
CONDITION_NAMES = {INITIAL: "initial", CONSTRAINT: "constraint", BARRIER: "barrier", LOOP: "loop"}
_PROVED = "all three conditions hold at every state"
PROVED_SHIELD = "once a call of the shield is ok, the true state stays in X and all calls are ok"
_FINAL_EFFORT = 16  # of the search on which `sampled` rests
_MOST_SLIVERS = 10_000  # a spike or a jump in f takes fewer; a margin of about 0 takes millions


@dataclass
class Verdict:
    """Plain data; docs/formats.md describes the fields."""

    verdict: str = "unknown"
    counterexample: list[float] | None = None
    condition: int | None = None
    reason: str = ""
    margins: dict[str, float] = field(default_factory=dict)
    proof: dict[str, Any] | None = None
    statistics: dict[str, Any] | None = None
    safe_set: dict[str, float] | None = None
    warnings: list[str] = field(default_factory=list)
    removed: list[dict[str, Any]] = field(default_factory=list)
    shield: dict[str, Any] | None = None
    breach: dict[str, Any] | None = None
    unserved: list[str] = field(default_factory=list)
    boxes: list[list[list[float]]] = field(default_factory=list)  # for the report only
    counterexamples: list[list[float]] = field(default_factory=list)  # for training only

    @property
    def is_valid(self) -> bool:
        return self.verdict in VALID_VERDICTS

    @property
    def exit_code(self) -> int:
        return 0 if self.is_valid and not self.unserved else 3

    def to_result(self, problem: Problem) -> dict[str, Any]:
        fields = {k: v for k, v in vars(self).items() if k not in ("boxes", "counterexamples")}
        about = {"problem": problem.name, "states": list(problem.domain.names)}
        return {"format_version": RESULT_VERSION, **fields, **about, "caveat": problem.caveat}


def shared_search(barrier: Barrier, geometry: Geometry, key: object, effort: int = 1) -> Findings:
    """Each rank searches on its own; all get the worst that any found."""
    like = barrier.reference
    random = Random("search", key, effort, ranks.rank(), device=like.device)
    steps = (4 + 4 * len(geometry.problem.domain)) * min(effort, 3)
    samples = affordable(2048, barrier) if effort == 1 else 2048 * effort
    is_final = effort >= _FINAL_EFFORT
    parts = ranks.gather(search(barrier, geometry, random, samples, samples // 16, steps, is_final))
    worst = {name: min(parts, key=lambda part: part.margins[name]) for name in parts[0].margins}
    return Findings(
        {condition: part.margins[condition] for condition, part in worst.items()},
        {condition: part.states[condition] for condition, part in worst.items()},
    )


class Verifier:
    """Decides one barrier. It takes nothing on trust, and its `findings` serve training."""

    def __init__(
        self,
        barrier: Barrier,
        geometry: Geometry,
        settings: ProofSettings,
        key: object,
        clock: WallClock | None = None,
        is_provisional: bool = False,
    ) -> None:
        """If `is_provisional`, training can go on. That mends a thin margin sooner than a proof."""
        self.barrier, self.geometry, self.settings, self.key = barrier, geometry, settings, key
        require_policy(barrier, geometry.problem)
        slivers = _MOST_SLIVERS if is_provisional else float("inf")
        self.prover, self.unfinished = Prover(barrier, geometry, clock, slivers), Unfinished()
        self.is_provisional = is_provisional
        self.proves = settings.enabled and barrier.network is None
        if self.proves:
            self.prover.prepare()
        self.result = blank_verdict(geometry)

    def decide(
        self,
        findings: Findings | None = None,
        trial: int = 0,
        progress: bool = False,
        counterexamples: int = 1,
    ) -> Verdict:
        """The proof goes on from `unfinished`, and leaves there what it has no time for."""
        result, domain = self.result, self.geometry.problem.domain
        if not all(weight.isfinite().all() for weight in self.barrier.parameters()):
            return self._end("unknown", "the weights are not finite")
        if (state := self.geometry.escape.state) is not None:
            return self._refuted(INITIAL, state, "a state of C lies beyond the domain")
        if self.geometry.problem.loop and not self.geometry.loop_error.isfinite().all():
            return self._without_estimate()
        findings = findings or shared_search(self.barrier, self.geometry, self.key)
        if self._examine(findings):
            return result
        if not self.geometry.problem.has_initial and not self._is_inhabited(findings):
            return self._end("unknown", "no state of the safe set was found")
        seconds = self.settings.budget(len(domain)) if self.proves else 0.0
        if self.prover.certifies and self.settings.seconds is None:
            seconds *= len(self.prover.claims)  # each ellipsoid is a proof of its own
        if seconds:
            proof = self.prover.prove(
                seconds,
                self.settings.batch,
                progress,
                box_seconds=self.settings.box_budget(len(domain)),
                counterexamples=counterexamples,
                unfinished=self.unfinished,
            )
            self.unfinished = proof.unfinished
            result.proof, result.boxes = _summary(proof), proof.outcomes[BARRIER].drawn
            for condition, outcome in proof.outcomes.items():
                if outcome.counterexample is not None:
                    result.counterexamples = [y[: len(domain)] for y in outcome.counterexamples]
                    return self._refuted(condition, outcome.counterexample)
            if proof.proved and self.geometry.escape.certain:
                return self._end("proved", PROVED_SHIELD if LOOP in proof.outcomes else _PROVED)
            if self.is_provisional and (thin := _too_thin(proof)):
                result.condition, result.counterexamples = thin, proof.outcomes[thin].rest[:2]
                return self._end("unknown", "a margin is too thin for a short proof")
        return self._unproved_shield() if self.geometry.problem.loop else self._sample(trial)

    def _without_estimate(self) -> Verdict:
        """No proof can start. A real run of the loop may still leave S."""
        findings = shared_search(self.barrier, self.geometry, self.key)
        if self._examine(findings):
            return self.result
        cause = "over one delay and one step, the state cannot be predicted within any bound"
        return self._end("unknown", cause)

    def _unproved_shield(self) -> Verdict:
        """No estimate may lie under a shield, so there is no `sampled` one."""
        proof = self.result.proof
        if proof is None:
            return self._end("unknown", "the proof was switched off, and a shield needs one")
        if proof["no_kernel"]:
            cause = "the proof did not finish without its C kernel, which is many times faster"
            return self._end("unknown", f"{cause}: {proof['no_kernel']}")
        if any(proof[name]["stuck"] for name in CONDITION_NAMES.values()):
            return self._end(
                "unknown", "the proof met a singularity or a margin too thin to resolve"
            )
        return self._end("unknown", "the proof needs more time; raise proof.seconds, or resume it")

    def _is_inhabited(self, findings: Findings) -> bool:
        """Without a C, condition 1 asks for one state of S."""
        x = findings.states[INITIAL][:1].to(self.barrier.reference)
        return bool(self.prover.refuter.least_value(x) > 0)

    def leave_proof(self, path: Path) -> None:
        """Save a proof that only lacked time, so that it can go on."""
        if not (self.unfinished and self.result.proof) or self.result.verdict == "refuted":
            return
        try:
            if ranks.rank() == 0:
                self.unfinished.save(path, claim_id(self.barrier, self.geometry.problem))
            self.result.proof["checkpoint"] = str(path)
        except StorageError as error:  # the verdict stands without it
            self.result.warnings.append(f"the unfinished proof is not kept: {error}")

    def _sample(self, trial: int) -> Verdict:
        result, proof = self.result, self.result.proof
        if any(ranks.gather(signals.received())):
            return self._end("unknown", "the checks were interrupted")
        if self._examine(shared_search(self.barrier, self.geometry, self.key, _FINAL_EFFORT)):
            return result
        if jump := worst_jump(
            self.barrier,
            self.geometry,
            Random("jumps", self.key, device=self.barrier.reference.device),
        ):
            result.margins["barrier"] = min(result.margins["barrier"], jump.margin)
            if jump.refutes:
                cause = "the dynamics jump, and no one control serves both sides"
                return self._refuted(BARRIER, jump.state, cause)
        network, shape = self.barrier.network, self.barrier.architecture
        if not shape.is_smooth or (
            network is not None and has_kink(network, shape.features, self.barrier.reference)
        ):
            return self._end("unknown", "W may have a pole or a kink, which only a proof rules out")
        if cause := self._beyond_resolution():
            return self._end("unknown", cause)
        if self._margin_is_about_zero():
            return self._end("unknown", "a margin is about 0: too close to prove or to refute")
        if self.prover.claims[0].seams and not (proof and proof["constraint"]["proved"]):
            return self._end("unknown", "W lacks the problem's period, and S may touch the seam")
        found = survey(self.barrier, self.geometry, self.settings, self.key, trial)
        if self._confirm(found.violations):
            return result
        if found.violations or not found.complete:
            return self._end("unknown", "sampling did not finish, or met a doubtful state")
        result.statistics = found.summary
        if self.geometry.problem.function is not None:
            return self._end("sampled", "dynamics that are a Python function cannot be proved")
        if network is not None:
            return self._end("sampled", "a network of your own cannot be proved")
        if proof is None:
            return self._end("sampled", "the proof was switched off")
        if not self.geometry.escape.certain:
            return self._end("sampled", "no proof was found that C ends within the domain")
        if proof["no_kernel"]:
            cause = "the proof did not finish without its C kernel, which is many times faster"
            return self._end("sampled", f"{cause}: {proof['no_kernel']}")
        if any(proof[CONDITION_NAMES[key]]["stuck"] for key in (INITIAL, CONSTRAINT, BARRIER)):
            return self._end(
                "sampled", "the proof met a singularity or a margin too thin to resolve"
            )
        return self._end("sampled", "the proof needs more time; raise proof.seconds, or resume it")

    def _beyond_resolution(self) -> str:
        """The bound, if any, that is too large for a search to mean anything."""
        problem, like = self.geometry.problem, self.barrier.reference
        x = explore(
            self.barrier, self.geometry, 64, Random("resolution", device=like.device)
        ).inside
        faults = oversized(problem, x, widths_of(self.barrier, problem, x[:16]), "the safe set")
        return next((f"{key}: {text}" for key, text in faults), "")

    def _margin_is_about_zero(self) -> bool:
        """A search only creeps up on a state where a condition holds with equality."""
        units = {"barrier": self.geometry.problem.gamma}
        return any(
            margin <= 1e-6 * units.get(name, 1) for name, margin in self.result.margins.items()
        )

    def _examine(self, findings: Findings) -> bool:
        for condition, margin in findings.margins.items():
            name = CONDITION_NAMES[condition]
            self.result.margins[name] = min(margin, self.result.margins.get(name, margin))
        return self._confirm(
            {condition: findings.states[condition] for condition in findings.broken}
        )

    def _confirm(self, suspects: dict[int, Tensor]) -> bool:
        for condition, states in suspects.items():
            if condition == LOOP and self.prover.loop_refuter:
                state = next(iter(self.prover.loop_refuter.among(condition, states)), None)
            else:
                state = self.prover.refuter.confirmed(condition, states)
            if (agreed := ranks.gather(None if state is None else state.tolist())[0]) is not None:
                self._refuted(condition, agreed)
                return True
        return False

    def _refuted(self, condition: int, state: list[float], cause: str = "") -> Verdict:
        problem = self.geometry.problem
        x = self.barrier.reference.new_tensor(state := state[: len(problem.domain)])
        self.result.counterexample, self.result.condition = state, condition
        self.result.counterexamples = self.result.counterexamples or [state]
        if condition == BARRIER and problem.dynamics.hamiltonian(x, torch.ones_like(x)).isnan():
            cause = "the dynamics are undefined there"
        if condition == LOOP and self.prover.loop_refuter:
            self.result.breach = breach_at(self.prover.loop_refuter.condition, x)
        where, cause = problem.domain.describe(state), cause or BREACHES[condition]
        return self._end("refuted", f"condition {condition} breaks at ({where}): {cause}")

    def _end(self, verdict: str, reason: str) -> Verdict:
        self.result.verdict, self.result.reason = verdict, reason
        return self.result


def _too_thin(proof: Proof) -> int | None:
    """The condition whose margin is to blame. One that outlasts condition 3, the dearest, is."""
    outcomes = proof.outcomes
    if not outcomes[BARRIER].proved:
        return BARRIER if outcomes[BARRIER].slivers > _MOST_SLIVERS else None
    return next((key for key in (INITIAL, CONSTRAINT) if not outcomes[key].proved), None)


def _summary(proof: Proof) -> dict[str, Any]:
    summary: dict[str, Any] = {"seconds": proof.seconds, "boxes": proof.boxes}
    summary["certificates"] = sum(outcome.certificates for outcome in proof.outcomes.values())
    summary["no_kernel"] = max(outcome.no_kernel for outcome in proof.outcomes.values()) or None
    for condition, outcome in proof.outcomes.items():
        rest = list(zip(*outcome.rest, strict=True))
        summary[CONDITION_NAMES[condition]] = {
            "proved": outcome.proved,
            "boxes": outcome.boxes,
            "certificates": outcome.certificates,
            "share_proved": outcome.share,
            "stuck": outcome.stuck,
            "open_states": outcome.rest[:: 1 + len(outcome.rest) // 20],
            "open_region": [[min(column), max(column)] for column in rest] or None,
        }
    return summary


def check(
    cbf: CBF,
    problem: Problem | None = None,
    settings: ProofSettings | None = None,
    *,
    device: torch.device | str = CPU,
    seed: int = 0,
    progress: bool = False,
    checkpoint: str | Path | None = None,
    resume: bool = False,
) -> Verdict:
    """Check a barrier afresh, against its own problem or another with the same states.

    A mistake that training would refuse is only a warning in a stored barrier's own problem.
    A proof that runs out of time is saved to `checkpoint`; with `resume`, it goes on from there.
    Each process that calls it checks on its own, whatever process group the program has.
    """
    with ranks.alone():
        return check_together(cbf, problem, settings, device, seed, progress, checkpoint, resume)


def check_together(
    cbf: CBF,
    problem: Problem | None,
    settings: ProofSettings | None,
    device: torch.device | str,
    seed: int,
    progress: bool,
    checkpoint: str | Path | None = None,
    resume: bool = False,
) -> Verdict:
    """`check`, shared out among the ranks; all must call it with the same arguments."""
    subject = CBF(cbf.barrier, problem or cbf.problem)
    barrier, geometry = subject.on(torch.device(device)), Geometry(subject.problem)
    verifier = Verifier(barrier, geometry, settings or ProofSettings(), ("verify", seed))
    path, claim = Path(checkpoint) if checkpoint else None, claim_id(barrier, subject.problem)
    if path and ranks.from_first(path.exists):
        stored = ranks.from_first(lambda: Unfinished.load(path, claim))  # no other file is replaced
        verifier.unfinished = stored if resume else verifier.unfinished
    verdict = verifier.decide(progress=progress)
    if path:
        verifier.leave_proof(path)
    if verdict.is_valid:
        require_no_new_mistake(geometry, cbf.problem)
    return dataclasses.replace(verdict, safe_set=safe_set_size(barrier, geometry))


def require_no_new_mistake(geometry: Geometry, own: Problem) -> None:
    """Only the mistakes of a barrier's `own` problem pass, and only if its file held that."""
    if geometry.review.mistakes:
        known = Geometry(own).review.mistakes if own.is_stored else []
        for mistake in geometry.review.mistakes:
            if mistake.key not in {remark.key for remark in known}:
                raise InputError(mistake.text, mistake.key)


def blank_verdict(geometry: Geometry) -> Verdict:
    remarks = [*geometry.review.mistakes, *geometry.review.warnings]
    return Verdict(warnings=list(map(str, remarks)), removed=geometry.review.removed)
