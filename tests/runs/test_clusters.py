"""The commands of the clusters page, with real processes on loopback."""

import csv
import io
import json
import os
import shutil
import signal
import subprocess
import sys
import time
from pathlib import Path
from types import SimpleNamespace

import psutil
import pytest
import torch
from helpers import (
    BARRIERS,
    PROBLEMS,
    ROOT,
    command,
    documented,
    result_of,
    same_weights,
    wait_for_step,
)
from lightning.fabric.plugins.environments.lightning import find_free_network_port

import frtcbf
from frtcbf.runs.launch import _await_ready
from frtcbf.runs.progress import read_checkpoint
from frtcbf.support.cluster import _agreed_device, outside_launch

HEATER = f"problem={PROBLEMS / 'heater.yaml'}"


def together(*launches, expect=0):
    """Run (words, variables) at once, and give their outputs."""
    processes = [
        subprocess.Popen(
            [sys.executable, "-m", *words],
            env=os.environ | variables,
            stdout=subprocess.PIPE,
            text=True,
        )
        for words, variables in launches
    ]
    try:
        outputs = [process.communicate(timeout=300)[0] for process in processes]
    finally:
        for process in processes:
            process.kill()
    assert [process.returncode for process in processes] == [expect] * len(processes)
    return outputs


def as_srun_tasks(*words, **variables):
    """With the variables of a plain `srun -n 2`, which sets no SLURM_NTASKS_PER_NODE."""
    shared = {"SLURM_NTASKS": "2", "SLURM_STEP_NUM_TASKS": "2", "SLURM_NODELIST": "127.0.0.1"}
    shared |= {"SLURM_JOB_ID": "77", "MASTER_PORT": str(find_free_network_port()), **variables}
    return together(*((words, shared | {"SLURM_PROCID": n, "SLURM_LOCALID": n}) for n in "01"))


def summary_of(folder):
    with (Path(folder) / "summary.csv").open() as file:
        return list(csv.DictReader(file))


@pytest.mark.slow
def test_two_processes_draw_apart_stop_together_and_resume(tmp_path):
    words = documented("frtcbf train system=cartpole", **{"devices=4": "devices=2"})[1:]
    words[words.index(HEATER)] = "pendulum"  # the heater's barrier is valid from the first step
    words += ["trainer.accelerator=cpu", "logger=csv"]
    assert "CPU, 2 processes" in command(*words, "run_dir=whole").out
    assert frtcbf.check(frtcbf.load("whole")).verdict == result_of("whole")["verdict"] == "proved"
    # As a sweep, whose command line the workers must not run again.
    words += ["-m", "run_dir=sweep"]
    command(*words, "trainer.max_steps=157", expect=3)
    first, second = read_checkpoint(tmp_path / "sweep/0")["stage"]["samplers"]
    assert not torch.equal(first["pool"], second["pool"])
    command(*words, "resume=true")
    assert same_weights("sweep/0", "whole")


def test_a_worker_on_windows_is_heard():
    _await_ready(SimpleNamespace(stdout=io.BytesIO(b"a greeting\r\nready\r\n")))
    with pytest.raises(frtcbf.InputError, match="could not start"):
        _await_ready(SimpleNamespace(stdout=io.BytesIO(b"a greeting\r\n")))


@pytest.mark.slow
def test_two_torchrun_agents_make_one_run(tmp_path):
    smaller = {"per-node=4": "per-node=1", "HOST": "127.0.0.1", "29500": find_free_network_port()}
    lines = [documented("torchrun", NODE=node, **smaller)[1:] for node in (0, 1)]
    first, second = together(
        *((["torch.distributed.run", *line, "trainer=cpu"], {}) for line in lines)
    )
    assert (first.count("proved:"), second) == (1, "")
    (folder,) = tmp_path.glob("lightning_logs/heater/*")
    assert result_of(folder)["training"]["ranks"] == 2
    assert result_of(folder)["training"]["history"][-1] == ["guided", "proved"]
    assert len(list(folder.glob("wandb/offline-run-*"))) == 1


@pytest.mark.slow
def test_a_failed_run_under_torchrun_leaves_its_result(tmp_path):
    words = [
        "--nproc-per-node=2",
        "--master-addr=127.0.0.1",
        f"--master-port={find_free_network_port()}",
    ]
    words += ["-m", "frtcbf.train", "system=pendulum", "trainer=cpu", "trainer.max_steps=1"]
    together((["torch.distributed.run", *words, "logger=csv", "run_dir=run"], {}), expect=1)
    assert result_of("run")["verdict"] == "refuted"
    assert (tmp_path / "run/report.html").exists()


def test_a_scheduler_may_set_the_variables_of_torchrun_itself(monkeypatch):
    monkeypatch.setenv("RANK", "3")
    monkeypatch.setenv("WORLD_SIZE", "4")
    assert outside_launch() == (3, 4, 0, "env://")


@pytest.mark.parametrize(("other", "agreed"), [("cuda", "cuda"), ("cpu", "cpu")])
def test_all_ranks_use_the_cpu_if_one_must(other, agreed, monkeypatch):
    monkeypatch.setattr("frtcbf.support.cluster.choose_device", lambda *_: torch.device("cuda"))
    (store := torch.distributed.HashStore()).set("device/1", other)
    assert _agreed_device(store, "auto", "device", 0, 2, 0).type == agreed


@pytest.mark.slow
def test_srun_takes_up_the_run_of_an_earlier_job(monkeypatch, tmp_path):
    words = [word for word in documented("srun") if not word.startswith("--")][1:]
    words[words.index(HEATER)] = "pendulum"  # the heater's barrier is valid from the first step
    words += ["logger=csv", "grow=false", "trainer=cpu"]
    monkeypatch.setenv("SLURM_JOB_ID", "76")
    command(*words[1:], "trainer.max_steps=1", expect=3)
    as_srun_tasks(*words)
    (folder,) = tmp_path.glob("lightning_logs/pendulum/*")
    assert (result_of(folder)["verdict"], result_of(folder)["training"]["ranks"]) == ("proved", 2)


@pytest.mark.slow
def test_a_requeued_slurm_job_finds_its_folder(monkeypatch, tmp_path):
    monkeypatch.setenv("SLURM_JOB_ID", "77")
    for restarts in "01":
        monkeypatch.setenv("SLURM_RESTART_COUNT", restarts)
        command("train", HEATER, "logger=csv")
    assert len(list(tmp_path.glob("lightning_logs/heater/*"))) == 1


RANK_SCRIPT = """
import json, torch
from helpers import ball_barrier, problem, sampler_for
from frtcbf.support import ranks
from frtcbf.support.cluster import cluster_device
from frtcbf.support.tensors import Random
from frtcbf.problem.geometry import Geometry
from frtcbf.proof.prover import Prover

cluster_device("cpu", "device")
sampler = sampler_for(ball_barrier(problem({"x": "x"})), is_exact=True)
uniform = torch.tensor([[0.71, 0.72, 0.73], [0.84, 1.5, 1.6]]).double()[ranks.rank(), :, None]
x, _, weights, _ = sampler._papers_rows(uniform, 0, Random(0))
found = {"mean": round(float(ranks.total(x[:, 0] @ weights[:, 0]) / 2), 9), "faults": []}
for place in (None, -0.7, -0.3, 0.2, 0.6):
    spike = "0" if place is None else f"9*x*max(0, 1 - abs(x - {place}1803)/2e-6)*30"
    cbf = ball_barrier(problem({"x": f"-x + {spike}"}))
    proof = Prover(cbf.barrier, Geometry(cbf.problem)).prove(30)
    found["faults"].append(not proof.proved)
    found.setdefault("boxes", proof.outcomes[3].boxes)
open(f"rank{ranks.rank()}.json", "w").write(json.dumps(found))
torch.distributed.destroy_process_group()
"""


@pytest.mark.slow
def test_means_and_proofs_across_ranks(tmp_path):
    (tmp_path / "on_ranks.py").write_text(RANK_SCRIPT)
    as_srun_tasks("on_ranks", PYTHONPATH=str(PROBLEMS.parent))
    first, second = (json.loads((tmp_path / f"rank{rank}.json").read_text()) for rank in (0, 1))
    assert (
        first == second == {"mean": 0.75, "faults": [False, True, True, True, True], "boxes": 256}
    )


OWN_GROUP_SCRIPT = """
import json, os, torch, torch.distributed as distributed
from helpers import ball_barrier, problem
import frtcbf
from frtcbf.support import ranks

rank = int(os.environ["SLURM_PROCID"])
distributed.init_process_group("gloo", f"file://{os.getcwd()}/store", world_size=2, rank=rank)
subjects = [problem({"x": "-x"}), problem({"x": "x"})]
found = [frtcbf.check(ball_barrier(subjects[rank])).verdict for _ in range(1 + rank)]
distributed.get_backend_config = lambda: "cuda:nccl"
ranks.enter_world()
found += [ranks._group is not distributed.group.WORLD, ranks.gather(rank)]
open(f"rank{rank}.json", "w").write(json.dumps(found))
distributed.destroy_process_group()
"""


@pytest.mark.slow
def test_a_check_keeps_out_of_a_programs_own_process_group(tmp_path):
    """Each rank checks another barrier, and one does so twice. A run's own talk gets a group that
    serves the CPU."""
    (tmp_path / "own_group.py").write_text(OWN_GROUP_SCRIPT)
    as_srun_tasks("own_group", PYTHONPATH=str(PROBLEMS.parent))
    first, second = (json.loads((tmp_path / f"rank{rank}.json").read_text()) for rank in (0, 1))
    assert (first, second) == (["proved", True, [0, 1]], ["refuted", "refuted", True, [0, 1]])


@pytest.mark.slow
def test_a_sweep_goes_on_past_a_bad_job(tmp_path):
    words = ["train", "-m", HEATER, "gamma=-1,1e-3,2e-3", "run_dir=sweep"]
    command(*words, expect=2)
    rows = summary_of("sweep")
    assert [row["verdict"] for row in rows] == ["", "proved", "proved"]
    assert "gamma=-1" in rows[0]["overrides"]
    assert [frtcbf.load(f"sweep/{job}").problem.gamma for job in (1, 2)] == [1e-3, 2e-3]
    assert len({path.name for path in tmp_path.glob("sweep/*/wandb/offline-run-*/*.wandb")}) == 2
    assert "holds runs" in command(*words, expect=2).err


@pytest.mark.slow
def test_a_stopped_sweep_keeps_its_summary(monkeypatch):
    def stop_the_second(module, *_):
        if module.settings.seed == 1:
            signal.raise_signal(signal.SIGTERM)

    monkeypatch.setattr(frtcbf.BarrierModule, "on_train_batch_end", stop_the_second)
    command("train", "-m", HEATER, "seed=0,1,2", "run_dir=sweep", "logger=csv", expect=143)
    assert [row["exit_code"] for row in summary_of("sweep")] == ["0", "143"]


@pytest.mark.slow
def test_a_job_that_submitit_lost_costs_no_summary(monkeypatch):
    from hydra._internal.core_plugins.basic_launcher import BasicLauncher
    from submitit.core.utils import UncompletedJobError

    def lose_the_last(launcher, jobs, initial_job_idx, launch=BasicLauncher.launch):
        launch(launcher, jobs[:-1], initial_job_idx)
        raise UncompletedJobError("Job 7_1 has no output\nand many lines of log")

    monkeypatch.setattr(BasicLauncher, "launch", lose_the_last)
    error = command("train", "-m", HEATER, "seed=0,1", "run_dir=sweep", "logger=csv", expect=1).err
    assert "a job was lost (Job 7_1 has no output)" in error
    assert [row["verdict"] for row in summary_of("sweep")] == ["proved"]


SLURM = {
    "sbatch": 'cp "$1" job.sh; scontrol start; echo Submitted batch job 7',
    "scontrol": """
        export SLURM_JOB_ID=7 SLURM_PROCID=0 SLURM_LOCALID=0 SLURM_NODEID=0 SLURM_NTASKS=1
        export SLURM_JOB_NODELIST=127.0.0.1 SLURM_JOB_NUM_NODES=1
        echo $1 >> history
        (while kill -0 $(cat pid); do sleep 0.1; done; bash job.sh) >> job.log 2>&1 &
    """,
    "srun": 'while [ "$1" != "$PYTHON" ]; do shift; done; echo $$ > pid; exec "$@"',
    "sacct": "echo 'JobID|State|NodeList'; echo '7|RUNNING|here'",
}


@pytest.mark.slow
def test_a_preempted_submitit_job_is_requeued_and_resumes(tmp_path):
    for name, script in SLURM.items():
        (tmp_path / name).write_text(f"#!/bin/bash\n{script}\n")
        (tmp_path / name).chmod(0o755)
    words = documented("frtcbf train -m system=cartpole", **{"seed=0,1,2": "seed=0"})
    words += ["run_dir=sweep", "logger=csv", "grow=false"]
    variables = {"PATH": f"{tmp_path}:{os.environ['PATH']}", "PYTHON": sys.executable}
    with subprocess.Popen([sys.executable, "-m", *words], env=os.environ | variables) as sweep:
        try:
            wait_for_step(tmp_path / "sweep/0", 10, sweep)
            for number in (signal.SIGTERM, signal.SIGUSR2):  # as SLURM sends them
                os.kill(int(Path("pid").read_text()), number)
                time.sleep(0.1)
            assert sweep.wait(200) == 0, Path("job.log").read_text()
        finally:
            sweep.kill()
    assert Path("history").read_text().split() == ["start", "requeue"]
    assert [row["verdict"] for row in summary_of("sweep")] == ["proved"]


@pytest.mark.slow
def test_the_images_entry_point_takes_the_documented_arguments():
    words, lines = documented("docker run"), (ROOT / "Dockerfile").read_text().splitlines()
    (entry,) = (json.loads(line.partition(" ")[2]) for line in lines if line[:10] == "ENTRYPOINT")
    name = entry[-1].removeprefix("frtcbf.")
    assert "proved" in command(name, *words[words.index("frtcbf") + 1 :], "logger=csv").out


def children(pid):
    return [child.pid for child in psutil.Process(pid).children()]


def has_torch(pid):
    return any("libtorch" in part.path for part in psutil.Process(pid).memory_maps())


def as_process_one():
    words = ["unshare", "--pid", "--fork", "--kill-child"]
    works = shutil.which("unshare") and not subprocess.run([*words, "true"]).returncode
    return words if works else []


@pytest.mark.slow
@pytest.mark.parametrize(
    "words",
    [
        ["verify", BARRIERS / "quadrotor_12d.safetensors", "checkpoint=proof.safetensors"],
        ["simulate", BARRIERS / "double_integrator.safetensors", "duration=1000"],
        ["reach", "grid.points=401", "grid.compile=false"],
    ],
    ids=lambda words: words[0],
)
def test_a_container_can_be_stopped(words):
    launcher = as_process_one()
    with subprocess.Popen(
        [*launcher, sys.executable, "-m", "frtcbf", *words], stderr=subprocess.PIPE
    ) as process:
        if words[0] == "verify":  # it is silent for long, so stop it as it loads its libraries
            while not any(map(has_torch, [process.pid, *children(process.pid)])):
                assert process.poll() is None
                time.sleep(0.05)
        else:
            process.stderr.readline()  # its first line of progress
        os.kill(children(process.pid)[0] if launcher else process.pid, signal.SIGTERM)
        try:
            assert b"error: stopped by" in process.communicate(timeout=60)[1]
        finally:
            process.kill()
    assert process.returncode == 143
