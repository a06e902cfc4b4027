"""Logging to wandb which goes online only when asked. No fault of its own stops a run."""

import contextlib
import functools
import os
import shlex
import shutil
import signal
import sys
import uuid
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

from lightning.pytorch.loggers import WandbLogger

from frtcbf.learning.settings import LoggerSettings
from frtcbf.runs.loggers import METRICS, numbered
from frtcbf.support.files import write_atomically

# A key that `wandb login` stored is not among them, since it may be for another project.
_ASKING = ("WANDB_MODE", "WANDB_API_KEY", "WANDB_IDENTITY_TOKEN_FILE", "WANDB_SWEEP_ID")
_UPLOAD_SECONDS = 60  # a job on a cluster must end, even if the network is gone


def _warn(message: str) -> None:
    print(f"warning: {message}", file=sys.stderr)


def _warn_of_fault(error: Exception) -> None:
    _warn(f"wandb failed ({error}); the run goes on, and {METRICS} has its metrics")


def choose_mode(wanted: str) -> str | None:
    """None leaves it to wandb, which is online unless its own settings say otherwise."""
    if wanted != "auto":
        return wanted
    return os.environ.get("WANDB_MODE") or (
        None if any(map(os.environ.get, _ASKING)) else "offline"
    )


def sync_command(folder: Path) -> str:
    """What uploads the offline parts of a run, if it has any."""
    parts = sorted(map(str, (folder / "wandb").glob("offline-run-*")))
    return shlex.join(["wandb", "sync", *parts]) if parts else ""


class GuardedWandbLogger(WandbLogger):
    def __init__(self, run: Any) -> None:
        super().__init__(experiment=run)
        self.run, self.step, self.has_failed = run, 0, False

    @contextlib.contextmanager
    def _guarded(self) -> Iterator[None]:
        try:
            yield
        except Exception as error:
            if not self.has_failed:
                _warn_of_fault(error)
            self.has_failed = True

    def log_metrics(self, metrics: Mapping[str, float], step: int | None = None) -> None:
        self.step = self.step if step is None else step
        if not self.has_failed:
            with self._guarded():
                self.run.log(numbered(metrics, self.step))

    def log_hyperparams(self, params: Any, *_: Any, **__: Any) -> None:
        with self._guarded():
            self.run.config.update(params, allow_val_change=True)

    def log_image(self, *arguments: Any, **keywords: Any) -> None:
        with self._guarded():
            super().log_image(*arguments, **keywords)

    def publish(self, summary: dict[str, Any], pictures: list[Path], files: list[Path]) -> None:
        import wandb

        with self._guarded():
            self.run.log({f"pictures/{path.stem}": wandb.Image(str(path)) for path in pictures})
            self.run.summary.update(summary)
            barrier = wandb.Artifact(
                f"barrier-{self.run.id}", "model", metadata={"verdict": summary["verdict"]}
            )
            for path in files:
                # `save` takes a pattern, and a user's folder may have brackets in its name.
                copy = shutil.copy(path, self.run.dir)
                self.run.save(str(copy), self.run.dir, policy="now", glob=False)
                barrier.add_file(str(copy), skip_cache=True, policy="immutable")
            self.run.log_artifact(barrier, aliases=[summary["verdict"]])

    def finish(self, exit_code: int) -> None:
        with self._guarded():
            if exit_code == 128 + signal.SIGTERM:  # so that a sweep queues the job again
                self.run.mark_preempting()
            command = shlex.join(["wandb", "sync", str(Path(self.run.dir).parent)])
            try:
                self.run.finish(exit_code=exit_code)
            except TimeoutError:
                _warn(f"the upload did not end in {_UPLOAD_SECONDS} s; complete it by: {command}")


def start_wandb(
    folder: Path, settings: LoggerSettings, config: dict[str, Any]
) -> GuardedWandbLogger | None:
    os.environ.setdefault("WANDB_ERROR_REPORTING", "false")
    try:
        mode: Any = choose_mode(settings.mode)
        if mode == "disabled":
            return None
        import wandb

        # The same folder is the same wandb run, across resumes. An agent names the run itself.
        identity = folder / "wandb" / "id"
        if not identity.exists():
            given = "WANDB_SWEEP_ID" in os.environ and os.environ.get("WANDB_RUN_ID")
            write_atomically(identity, given or uuid.uuid4().hex[:16])
        start = functools.partial(
            wandb.init,
            project=settings.project or os.environ.get("WANDB_PROJECT") or "frtcbf",
            entity=settings.entity,
            name=settings.name
            or os.environ.get("WANDB_NAME")
            or f"{config['system'].get('name', 'problem')}/{folder.name}",
            group=settings.group,
            tags=settings.tags,
            id=identity.read_text(encoding="utf-8"),
            resume="allow",  # offline too, or one part's upload would replace the other's
            dir=folder.absolute(),  # wandb's service stays in the working folder of its first run
            config=config,
            reinit="create_new",
            settings=wandb.Settings(
                silent=True,
                init_timeout=30,
                finish_timeout=_UPLOAD_SECONDS,
                finish_timeout_raises=True,
                # These keep the terminal, the code, the command line and the host's name private.
                console="off",
                disable_git=True,
                save_code=False,
                x_disable_meta=True,
                x_save_requirements=False,
                host="",
            ),
        )
        try:
            run = start(mode=mode)
        except wandb.Error as error:
            _warn(f"wandb could not connect ({error}), so the run logs offline")
            run = start(mode="offline")
        run.define_metric("*", step_metric="step")
        return GuardedWandbLogger(run)
    except Exception as error:
        _warn_of_fault(error)
        return None
