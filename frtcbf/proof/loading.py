"""Opening a stored barrier, with its verdict only as far as that still applies."""

import warnings
from pathlib import Path

from frtcbf.barrier.cbf import CBF, VALID_VERDICTS
from frtcbf.barrier.file import FILE_NAME, read_barrier
from frtcbf.barrier.own_network import MakeNetwork
from frtcbf.problem.function_dynamics import DynamicsFunction
from frtcbf.problem.problem import PYTHON_FUNCTION, Problem
from frtcbf.problem.review import ProblemWarning
from frtcbf.proof.settings import ProofSettings
from frtcbf.proof.verdict import check
from frtcbf.support.errors import InputError


def recheck(cbf: CBF) -> str:
    """The verdict by the full search and a light survey, which takes seconds."""
    return check(cbf, settings=ProofSettings(enabled=False, violation_share=1e-3)).verdict


def load(
    path: str | Path,
    dynamics: DynamicsFunction | None = None,
    *,
    network: MakeNetwork | None = None,
) -> CBF:
    """Open a run folder or a barrier file. `dynamics` hands back a problem's Python function.

    With another function than the stored verdict was about, the verdict is `unknown`.
    `network` hands back the `make(inputs, outputs)` that `fit` was given.
    """
    file = Path(path) / FILE_NAME if Path(path).is_dir() else Path(path)
    barrier, about = read_barrier(file, network)
    try:
        if network is not None and barrier.network is None:
            raise InputError(
                "the file has frtcbf's own, which its verdict is about; omit it", "network"
            )
        if dynamics is not None and about["problem"]["system"].get("dynamics") != PYTHON_FUNCTION:
            raise InputError(
                "the file has its own, which its verdict is about; omit it", "dynamics"
            )
        problem = Problem(about["problem"], dynamics, is_stored=True)
        cbf = CBF(barrier, problem, about["verdict"], about["backups"])
    except InputError as error:
        raise InputError(f"{file}: {error}") from error
    for fault in problem.faults:
        text = f"{file} opens as it was stored, but its problem is now refused: {fault}"
        warnings.warn(text, ProblemWarning, stacklevel=2)
    if dynamics is None:
        return cbf
    if about["function"] is None:  # the file cannot tell which function it was about
        cbf.verdict = recheck(cbf) if cbf.verdict in VALID_VERDICTS else cbf.verdict
    elif not cbf.problem.has_function(about["function"]):
        cbf.verdict = "unknown"
        warnings.warn(
            f"{file} was checked against other dynamics, so its verdict is now 'unknown'; to "
            "judge it for these, set cbf.verdict = frtcbf.check(cbf).verdict",
            ProblemWarning,
            stacklevel=2,
        )
    return cbf
