"""Device placement, and runs with two real processes."""

import json
import os

import pytest
import torch
from helpers import PROBLEMS, QUIET, command, named_problem, python, result_of, same_weights

import frtcbf
from frtcbf import GridSettings, SafetyFilter
from frtcbf.control.rollouts import Simulation, SimulationSettings
from frtcbf.runs.progress import read_checkpoint

TORCHRUN = ["-m", "torch.distributed.run", "--nproc-per-node=2", "--master-addr=127.0.0.1"]
HEATER = f"problem={PROBLEMS / 'heater.yaml'}"
needs_cuda = pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a GPU")


def torchrun(*words, **options):
    from lightning.pytorch.plugins.environments import LightningEnvironment

    return python(*TORCHRUN, f"--master-port={LightningEnvironment().main_port}", *words, **options)


def use_everything(name, device):
    subject = named_problem(name)
    run = frtcbf.fit(subject, trainer={"accelerator": device}, **QUIET)
    assert run.verdict == "proved"
    assert run.result["training"]["device"] == device
    settings = frtcbf.ProofSettings(enabled=False, violation_share=1e-2)
    assert frtcbf.check(run.cbf, settings=settings, device=device).verdict == "sampled"
    x, u = (torch.zeros(3, len(part), device=device) for part in (subject.domain, subject.controls))
    assert SafetyFilter(run.cbf, dt=0.01)(x, u).control.device.type == device
    short = SimulationSettings(rollouts=8, duration=0.05, device=device)
    assert Simulation(run.cbf, short).run(True).summary["violations"] == 0
    for method in ("level_set", "value_iteration"):
        grid = GridSettings(points=15, horizon=0.1, method=method, device=device)
        assert frtcbf.solve(subject, "brt", grid).inside.any()


@pytest.mark.filterwarnings("ignore::frtcbf.grid.solver.GridWarning")
@pytest.mark.parametrize("name", ["pendulum", "bicycle"])
def test_no_tensor_is_made_without_a_device(name):
    import frtcbf.runs.fit  # noqa: F401  Libraries make tensors while they load.

    with torch.device("meta"):
        use_everything(name, "cpu")


@needs_cuda
@pytest.mark.parametrize("name", ["pendulum", "bicycle", "hanging"])
def test_on_cuda(name):
    use_everything(name, "cuda")


@pytest.mark.skipif(torch.cuda.is_available(), reason="needs a machine without a GPU")
def test_asking_for_a_missing_gpu():
    assert "torch sees 0" in command("train", "trainer=gpu", expect=2).err


def test_two_processes_draw_apart_stop_together_and_resume(tmp_path):
    words = ["system=pendulum", "trainer=ddp", "trainer.accelerator=cpu", "logger=csv"]
    command("train", *words)
    (whole,) = tmp_path.glob("lightning_logs/pendulum/*")
    assert result_of(whole)["training"]["ranks"] == 2
    assert frtcbf.check(frtcbf.load(whole)).verdict == result_of(whole)["verdict"] == "proved"
    command("train", *words, "run_dir=cut", "trainer.max_steps=7", expect=3)
    first, second = read_checkpoint(tmp_path / "cut")["stage"]["samplers"]
    assert not torch.equal(first["boundary"], second["boundary"])
    command("train", *words, "run_dir=cut", "resume=true")
    assert same_weights("cut", whole)


def test_a_sweep_with_two_processes_a_job(tmp_path):
    command(
        "train", "-m", HEATER, "seed=0,1", "trainer=ddp", "trainer.accelerator=cpu", "logger=csv"
    )
    results = [
        result_of(path.parent) for path in tmp_path.glob("lightning_logs/sweeps/*/*/result.json")
    ]
    assert sorted((r["training"]["seed"], r["training"]["ranks"]) for r in results) == [
        (0, 2),
        (1, 2),
    ]


def test_under_torchrun_one_rank_writes(tmp_path):
    done = torchrun("-m", "frtcbf.train", HEATER, "trainer=cpu", "grow=true")
    assert done.stdout.count("proved:") == 1
    (folder,) = tmp_path.glob("lightning_logs/heater/*")
    assert result_of(folder)["training"]["ranks"] == 2
    assert result_of(folder)["training"]["history"][-1] == ["guided", "proved"]
    assert len(list(folder.glob("wandb/offline-run-*"))) == 1


RANK_SCRIPT = """
import json, torch
from helpers import ball_barrier, problem
from frtcbf.support import ranks
from frtcbf.support.cluster import cluster_device
from frtcbf.learning.losses import masked_mean
from frtcbf.problem.geometry import Geometry
from frtcbf.proof.prover import Prover

cluster_device("cpu", "device")
values = torch.tensor([[1.0, 2, 3], [10, 20, 30]])[ranks.rank()]
mask = torch.tensor([[True, True, True], [True, False, False]])[ranks.rank()]
found = {"mean": float(ranks.total(masked_mean(values, mask)) / 2), "faults": []}
for place in (None, -0.7, -0.3, 0.2, 0.6):
    spike = "0" if place is None else f"9*x*max(0, 1 - abs(x - {place}1803)/2e-6)*30"
    cbf = ball_barrier(problem({"x": f"-x + {spike}"}))
    proof = Prover(cbf.barrier, Geometry(cbf.problem)).prove(30)
    found["faults"].append(not proof.proved)
    found.setdefault("boxes", proof.outcomes[3].boxes)
open(f"rank{ranks.rank()}.json", "w").write(json.dumps(found))
torch.distributed.destroy_process_group()
"""


def test_means_and_proofs_across_ranks(tmp_path):
    (tmp_path / "ranks.py").write_text(RANK_SCRIPT)
    torchrun("ranks.py", env=os.environ | {"PYTHONPATH": str(PROBLEMS.parent)})
    first, second = (json.loads((tmp_path / f"rank{rank}.json").read_text()) for rank in (0, 1))
    assert first == second == {"mean": 4, "faults": [False, True, True, True, True], "boxes": 256}
