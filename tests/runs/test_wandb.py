"""wandb's real client: offline."""

import contextlib
import csv
import json
import os
import re
import shlex
import socket
import sys
import time
from pathlib import Path

import pytest
import wandb
import yaml
from helpers import PROBLEMS, ROOT, command, documented, named_problem, python, result_of
from wandb.proto.wandb_internal_pb2 import Record

import frtcbf
from frtcbf.learning.settings import LoggerSettings
from frtcbf.runs.loggers import read_metrics
from frtcbf.runs.wandb_logger import choose_mode, start_wandb

HEATER = named_problem("heater")


@pytest.mark.parametrize(
    ("variables", "mode"),
    [
        ({}, "offline"),
        ({"WANDB_PROJECT": "other", "WANDB_API_KEY": ""}, "offline"),
        ({"WANDB_MODE": "online"}, "online"),
        ({"WANDB_API_KEY": "0" * 40}, None),
        ({"WANDB_API_KEY": "0" * 40, "WANDB_MODE": "offline"}, "offline"),
        ({"WANDB_SWEEP_ID": "sweep"}, None),
    ],
)
def test_wandb_goes_online_only_when_asked(variables, mode, monkeypatch, tmp_path):
    (tmp_path / "netrc").write_text(f"machine 127.0.0.1:9 login user password {'0' * 40}\n")
    for name, value in (variables | {"NETRC": str(tmp_path / "netrc")}).items():
        monkeypatch.setenv(name, value)
    assert (choose_mode("auto"), choose_mode("disabled")) == (mode, "disabled")


@pytest.mark.slow
def test_an_online_run_that_cannot_connect_logs_offline(monkeypatch, capsys, tmp_path):
    def init(mode, start=wandb.init, **options):
        if mode == "online":
            raise wandb.errors.CommError("timed out")
        return start(mode=mode, **options)

    monkeypatch.setattr("wandb.init", init)
    monkeypatch.setenv("WANDB_API_KEY", "0" * 40)
    start_wandb(tmp_path, LoggerSettings(mode="online"), {"system": {}}).finish(0)
    assert "could not connect (timed out)" in capsys.readouterr().err
    assert len(list(tmp_path.glob("wandb/offline-run-*"))) == 1


@pytest.mark.slow
def test_a_wandb_fault_does_not_stop_the_run(monkeypatch, capsys):
    def broken(*_, **__):
        raise ConnectionError("lost")

    monkeypatch.setattr("wandb.sdk.wandb_run.Run.log", broken)
    run = frtcbf.fit(HEATER, grow=False)
    assert run.verdict == "proved"
    assert "wandb failed (lost)" in capsys.readouterr().err
    assert len(read_metrics(run.run_dir)) > 5


def wandb_records(folder, part=0):
    """An offline log: 32 KiB blocks of fragments, each with a 7-byte header."""
    path = sorted(Path(folder).glob("wandb/offline-run-*/*.wandb"))[part]
    raw, place, pending = path.read_bytes(), 7, b""
    while place + 7 <= len(raw):
        if (left := -place % 32768) and left < 7:
            place += left
            continue
        size, kind = int.from_bytes(raw[place + 4 : place + 6], "little"), raw[place + 6]
        pending += raw[place + 7 : place + 7 + size]
        place += 7 + size
        if kind in (1, 4):
            yield Record.FromString(pending)
            pending = b""


@pytest.mark.slow
def test_the_real_wandb_client_gets_everything_offline(trained):
    records = list(wandb_records(trained()))
    logged = {item.key or item.nested_key[0] for record in records for item in record.history.item}
    assert logged >= {
        "loss/supersolution", "loss/inclusion", "loss/invariance", "margin/barrier",
        "sampler/acceptance", "throughput/samples_per_second", "pictures/safe_set",
        "schedule/learning_rate", "safe_set/volume", "pictures/barrier",
    }  # fmt: skip
    config = {item.key for record in records for item in record.run.config.update}
    assert config >= {"system", "sets", "gamma", "seed"}
    assert "cbf.safetensors" in {file.path for record in records for file in record.files.files}
    updates = (item for record in records for item in record.config.update)
    used = {item.key: json.loads(item.value_json) for item in updates if item.key}
    assert used["model"]["hidden"] == result_of(trained())["training"]["hidden"]
    assert used["trainer"]["accelerator"] == "cpu"
    (artifact,) = (record.artifact for record in records if record.HasField("artifact"))
    assert (artifact.type, "proved" in artifact.aliases) == ("model", True)
    assert "cbf.safetensors" in {entry.path for entry in artifact.manifest.contents}


@pytest.mark.slow
def test_the_jobs_of_a_sweep_are_named_grouped_and_tabled():
    words = PROBLEMS / "heater.yaml", "-m", "gamma=0.5,2", "logger.tags=[a,b]", "run_dir=gammas"
    command("train", *words)
    wandb.teardown()
    for job, gamma in enumerate(("0.5", "2")):
        run = next(each.run for each in wandb_records(f"gammas/{job}") if each.HasField("run"))
        assert run.display_name.startswith("heater ")
        assert f"gamma={gamma}" in run.display_name.split()
        assert (run.run_group, run.tags) == ("gammas", ["a", "b"])
    with Path("gammas/summary.csv").open() as file:
        rows = list(csv.DictReader(file))
    assert [row["gamma"] for row in rows] == ["0.5", "2"]
    margin = result_of("gammas/1")["margins"]["barrier"]
    assert float(rows[1]["margin/barrier"]) == pytest.approx(margin, rel=1e-3)


@pytest.mark.slow
def test_wandb_gets_no_host_path_or_command_line(trained):
    records = list(wandb_records(trained()))
    for entry in (each for record in records for each in record.artifact.manifest.contents):
        entry.ClearField("local_path")  # the client reads the file from there, and does not send it
    text = "".join(map(str, records))
    for private in (str(trained().parent), sys.prefix, "run_dir="):
        assert private not in text
    # A short name may lie by chance within a random identifier.
    assert not re.search(rf"\b{re.escape(socket.gethostname())}\b", text)


@pytest.mark.slow
def test_wandbs_variables_apply_and_a_stopped_run_is_queued_again(monkeypatch, tmp_path):
    wandb.teardown()  # it reads its variables once
    monkeypatch.setenv("WANDB_PROJECT", "mine")
    monkeypatch.setenv("WANDB_NAME", "first")
    start_wandb(tmp_path, LoggerSettings(), {"system": {}}).finish(143)
    wandb.teardown()
    records = list(wandb_records(tmp_path))
    run = next(record.run for record in records if record.HasField("run"))
    assert (run.project, run.display_name) == ("mine", "first")
    assert any(record.HasField("preempting") for record in records)


@pytest.mark.slow
def test_a_resumed_run_is_one_run_and_the_printed_command_finds_both_parts(tmp_path_factory):
    with contextlib.chdir(tmp_path_factory.mktemp("elsewhere")):
        wandb.setup()  # its service starts there, as after an earlier run of this process
    words = ["pendulum", "run_dir=my run", "resume=true"]
    command("train", *words, "trainer.max_steps=1", expect=3)
    time.sleep(1)  # the parts' folders are named to the second
    printed = shlex.split(command("train", *words).out.splitlines()[-1].removeprefix("to upload"))
    *start, pattern = documented("wandb sync", RUN="'my run'")
    assert printed == [*start, *sorted(map(str, Path().glob(pattern)))]
    wandb.teardown()  # its service writes the last of a log only some time after the run
    starts = [
        next(record.run for record in wandb_records("my run", part) if record.HasField("run"))
        for part in (0, 1)
    ]
    assert starts[0].run_id == starts[1].run_id
    assert all(start.resume for start in starts)
    done = python("-m", *printed, "--dry-run")
    assert (done.stdout + done.stderr).count("offline-run-") == 2


@pytest.mark.slow
def test_the_agent_runs_a_job_of_the_sweep_file(monkeypatch, tmp_path):
    from wandb.wandb_agent import Agent

    sweep = yaml.safe_load((ROOT / documented("wandb sweep")[-1]).read_text())
    chosen = {
        key: {"value": choices["values"][0] if "values" in choices else choices["max"]}
        for key, choices in sweep["parameters"].items()
    }
    monkeypatch.setattr(os, "environ", os.environ.copy())  # the agent writes to it
    os.environ.update(WANDB_SWEEP_ID="sweep", PATH=f"{Path(sys.executable).parent}:{os.defpath}")
    agent = Agent(api=None, queue=None)
    agent._sweep_command = sweep["command"]
    cut_short = {"trainer.max_steps": {"value": 1}, "trainer.warm_start": {"value": "none"}}
    job = {"run_id": "job1", "program": sweep["program"], "args": chosen | cut_short}
    agent._command_run(job)
    assert agent._run_processes["job1"].wait() == 0
    (folder,) = tmp_path.glob("lightning_logs/pendulum/*")
    assert result_of(folder)["verdict"] == "refuted"
    assert result_of(folder)["training"]["hidden"] == chosen["model.hidden"]["value"]
    records = list(wandb_records(folder))
    assert {record.run.run_id for record in records} == {"", "job1"}
    summary = {item.key: item.value_json for record in records for item in record.summary.update}
    assert float(summary[sweep["metric"]["name"]]) == 0
