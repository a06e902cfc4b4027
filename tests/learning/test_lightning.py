"""The module in a user's own Trainer, and a user's own parts in `fit`."""

import csv
import signal
from pathlib import Path

import fsspec
import pytest
import torch
from helpers import (
    FIXTURES,
    PROBLEMS,
    QUIET,
    command,
    named_problem,
    problem,
    same_weights,
    shorten,
)
from lightning import Callback, Trainer
from lightning.pytorch.callbacks import (
    EarlyStopping,
    LambdaCallback,
    LearningRateMonitor,
    ModelCheckpoint,
)
from lightning.pytorch.loggers import CSVLogger

import frtcbf
from frtcbf import BarrierDataModule, BarrierModule, InputError
from frtcbf.runs.loggers import MetricsFile, read_metrics

HEATER = named_problem("heater")
pytestmark = pytest.mark.filterwarnings("ignore::UserWarning:lightning")


def train(module, ckpt_path=None, **options):
    trainer = Trainer(accelerator="cpu", enable_progress_bar=False, **options)
    trainer.fit(module, datamodule=BarrierDataModule(module), ckpt_path=ckpt_path)
    return trainer


def column(logger, name):
    with Path(logger.log_dir, "metrics.csv").open() as file:
        return {int(row["step"]): float(row[name]) for row in csv.DictReader(file) if row[name]}


class Peaked(BarrierModule):
    """It asks for W = 2 in the middle of the heater's range, and has a weight of its own."""

    def __init__(self, problem, **keywords):
        super().__init__(problem, **keywords)
        self.spare = torch.nn.Parameter(torch.ones(()))

    def loss_terms(self, batch):
        peak = (self(batch.uniform.new_tensor([294.0])) - 2).square()
        return super().loss_terms(batch) | {"peak": peak, "spare": self.spare.square()}

    def training_step(self, batch, batch_idx):
        self.log('=my, "métric"', 7.0)
        return super().training_step(batch, batch_idx)


@pytest.mark.slow
def test_600_steps_prove_a_large_set_for_the_pendulum():
    module, logger = BarrierModule(named_problem("pendulum")), CSVLogger("logs")
    assert frtcbf.check(module.cbf()).verdict == "refuted"
    best = ModelCheckpoint(monitor="margin/barrier", mode="max")
    train(module, max_steps=600, logger=logger, callbacks=[best, LearningRateMonitor()])
    verdict = frtcbf.check(module.cbf())
    assert verdict.verdict == "proved"
    assert verdict.safe_set["share_of_constraint"] > 0.45
    margins, rates = column(logger, "margin/barrier"), column(logger, "lr-SOAP")
    assert list(margins) == [99, 199, 299, 399, 499, 599]
    assert best.best_model_score == pytest.approx(max(margins.values()))
    assert rates[599] < rates[99] / 100


@pytest.mark.slow
@pytest.mark.parametrize("grow", [False, True])
def test_a_trainers_checkpoint_loads_and_resumes_to_the_same_weights(grow):
    def new():
        return BarrierModule(HEATER, 1, grow=grow, trainer={"check_every": 20})

    whole, resumed, x = new(), new(), torch.linspace(280, 310, 9)[:, None]
    every = ModelCheckpoint("saved", "{step}", every_n_train_steps=30, save_top_k=-1)
    train(whole, max_steps=60, callbacks=[every])
    train(resumed, "saved/step=30.ckpt", max_steps=60)
    loaded = BarrierModule.load_from_checkpoint("saved/step=60.ckpt")
    assert loaded.settings == whole.settings
    for other in (loaded, resumed):
        assert torch.equal(other.cbf().value(x), whole.cbf().value(x))


def test_a_checkpoint_loads_from_a_url_or_a_file_object():
    path = FIXTURES / "version_2/module.ckpt"
    fsspec.filesystem("memory").pipe("module.ckpt", path.read_bytes())
    with path.open("rb") as file:
        for source in (file, path.as_uri(), "memory://module.ckpt"):
            assert BarrierModule.load_from_checkpoint(source).step == 300


def test_a_precision_or_a_device_that_cannot_serve_is_refused():
    module = BarrierModule(HEATER, grow=False)
    for precision in ("16-true", "bf16-true"):
        with pytest.raises(InputError, match="precision=32 or 64"):
            train(module, max_steps=1, precision=precision)
    train(module, max_steps=2, precision="bf16-mixed")
    assert module.step == 2
    module.trainer.strategy._root_device = torch.device("mps")
    with pytest.raises(InputError, match="mps has no float64"):
        module.setup("fit")


def test_a_trainers_precision_epochs_and_accumulation_apply():
    module = BarrierModule(HEATER, trainer={"check_every": 10})
    train(module, max_epochs=3, precision="64-true", accumulate_grad_batches=2, gradient_clip_val=1)
    assert module.step == module.attempt.steps == 15
    assert module.sampler.state["pool"].dtype == torch.float64


def test_the_last_step_is_validated_within_an_epoch_too():
    best = ModelCheckpoint(monitor="safe_set/volume", mode="max")
    train(module := BarrierModule(HEATER, grow=False), max_steps=3, callbacks=[best])
    x = torch.linspace(*HEATER.domain.low, *HEATER.domain.high, 10_000)[:, None]
    inside = (module.cbf().value(x) >= 0) & (HEATER.constraint.level(x) >= 0)
    length = float(inside.sum() * (x[1] - x[0]))
    assert float(best.best_model_score) == pytest.approx(length, rel=0.03)


@pytest.mark.slow
def test_a_trainer_may_spawn_two_processes():
    module = BarrierModule(named_problem("double_integrator"), grow=False)
    before = module.cbf().value([4.0, 1.0])
    train(module, max_steps=3, devices=2, strategy="ddp_spawn")
    assert module.cbf().value([4.0, 1.0]) != before


@pytest.mark.slow
def test_a_subclass_adds_a_term_in_a_trainer():
    module, logger = Peaked(HEATER, grow=False), CSVLogger("logs")
    train(module, max_steps=200, logger=logger)
    assert module.cbf().value([294.0]) < 1.001  # all that an ellipsoid can give
    assert module.spare < 0.7
    assert set(column(logger, '=my, "métric"').values()) == {7}
    assert column(logger, "loss/total")[199] >= column(logger, "loss/peak")[199] >= 1


@pytest.mark.slow
def test_a_subclass_adds_a_term_in_fit_and_resumes():
    def stop_at_30(trainer, *_):
        if trainer.global_step == 30:
            signal.raise_signal(signal.SIGTERM)

    options = {"module": Peaked, "model": {"hidden": [8]}, **QUIET}
    run = frtcbf.fit(HEATER, run_dir="whole", **options)
    assert run.verdict == "proved"
    assert run.cbf.value([294.0]) > 1.5
    rows = [row for row in read_metrics(run.run_dir) if "loss/total" in row]
    assert all(row['\'=my, "métric"'] == 7 and row["loss/peak"] > 0 for row in rows)
    stop = LambdaCallback(on_train_batch_start=stop_at_30)
    with pytest.raises(frtcbf.FrtcbfError, match="SIGTERM at step 31"):
        frtcbf.fit(HEATER, run_dir="cut", callbacks=stop, **options)
    frtcbf.fit(HEATER, run_dir="cut", resume=True, **options)
    assert same_weights("cut", "whole")
    spare = [[row.get("loss/spare") for row in read_metrics(Path(n))] for n in ("cut", "whole")]
    assert spare[0] == spare[1]


@pytest.mark.slow
def test_callbacks_and_loggers_see_one_count_of_steps_over_all_attempts(monkeypatch):
    shorten(monkeypatch, 100, 100, 100)

    class FailsFirst(BarrierModule):
        def score(self, findings):
            return super().score(findings) if self.attempt_index else -1.0

    class Counter(Callback):
        def on_train_batch_end(self, trainer, module, *_):
            seen.append((trainer.global_step, module.attempt_index))

    seen, logger, last = [], CSVLogger("logs"), ModelCheckpoint(save_last=True)
    callbacks = [Counter(), last, LearningRateMonitor()]
    options = {"module": FailsFirst, "logger": "csv"}
    run = frtcbf.fit(HEATER, run_dir="run", callbacks=callbacks, loggers=[logger], **options)
    steps = run.result["training"]["steps"]
    assert seen == [(step, int(step > 600)) for step in range(1, steps + 1)]
    assert steps > 600
    assert list(column(logger, "loss/total")) == list(range(9, steps, 10))
    ours = {
        row["step"] - 1: row["loss/total"]
        for row in read_metrics(run.run_dir)
        if "loss/total" in row
    }
    assert ours == column(logger, "loss/total")
    loaded = BarrierModule.load_from_checkpoint(last.last_model_path)
    assert loaded.cbf().value([291.0]) == run.cbf.value([291.0])
    plain = frtcbf.fit(HEATER, **options)
    assert same_weights(plain.run_dir, "run")
    with pytest.raises(InputError, match="resume=True"):
        BarrierModule.load_from_checkpoint("run/checkpoints/last.ckpt")


@pytest.mark.slow
def test_early_stopping_ends_a_run_and_keeps_its_barrier():
    stop = EarlyStopping("margin/barrier", min_delta=1e9, patience=1, mode="max")
    run = frtcbf.fit(HEATER, callbacks=stop, logger="csv")
    assert (run.verdict, run.result["training"]["ending"]) == ("proved", "a callback stopped it")
    assert run.result["training"]["steps"] == 200


@pytest.mark.slow
def test_tensorboard_gets_the_metrics():
    command("train", PROBLEMS / "heater.yaml", "logger=tensorboard", "run_dir=run")
    events = b"".join(path.read_bytes() for path in Path("run/tensorboard").glob("events.*"))
    assert events.count(b"loss/total") == 10
    assert b"margin/barrier" in events
    assert not Path("run/wandb").exists()


def test_lightnings_csv_logger_would_lose_the_rows_of_a_resumed_run(tmp_path):
    for step in (0, 1):
        for logger in (CSVLogger("theirs", "", ""), MetricsFile(tmp_path / "ours", step)):
            logger.log_metrics({f"metric{step}": 1.0}, step)
            logger.save()
    assert [len(read_metrics(tmp_path / name)) for name in ("theirs", "ours")] == [1, 2]


@pytest.mark.slow
def test_a_runs_card_keeps_a_users_text_as_text():
    run = frtcbf.fit(HEATER, run_dir="<i>", **QUIET)
    assert "proved: " in run._repr_html_()
    assert "<i>" not in run._repr_html_()


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: BarrierModule("heater.yaml"), "Problem.from_file"),
        (lambda: BarrierModule(HEATER, sed=1), "did you mean 'seed'"),
        (lambda: BarrierModule(problem({"x": "-x"}, {"x": [0, 1.6]})), "not strictly inside"),
        (lambda: BarrierDataModule(HEATER), "BarrierModule"),
        (lambda: frtcbf.fit(HEATER, callbacks=[print]), "expected a lightning Callback"),
        (lambda: frtcbf.fit(HEATER, logger="tensorbord"), "did you mean 'tensorboard'"),
        (lambda: frtcbf.fit(HEATER, module=BarrierModule(HEATER, grow=False)), "the class itself"),
    ],
)
def test_bad_use_is_named(call, message):
    with pytest.raises(InputError, match=message):
        call()
