"""Logging to wandb as far as it is there. No fault of its own stops a run."""

import contextlib
import functools
import os
import shlex
import shutil
import ssl
import sys
import urllib.error
import urllib.request
import uuid
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any
from unittest import mock

from lightning.pytorch.loggers import WandbLogger

from frtcbf.learning.settings import LoggerSettings
from frtcbf.runs.loggers import METRICS, numbered
from frtcbf.support.files import write_atomically


def _warn(message: str) -> None:
    print(f"warning: {message}", file=sys.stderr)


def _warn_of_fault(error: Exception) -> None:
    _warn(f"wandb failed ({error}); the run goes on, and {METRICS} has its metrics")


def _answers(server: str) -> bool:
    try:
        urllib.request.urlopen(server, timeout=5).close()
    except urllib.error.HTTPError as error:
        return error.code < 500
    except urllib.error.URLError as error:  # wandb may trust a certificate that Python does not
        return isinstance(error.reason, ssl.SSLCertVerificationError)
    except (OSError, ValueError):
        return False
    return True


def choose_mode(wanted: str) -> str:
    """Decided before `wandb.init`, which prompts without a key and hangs without a server.

    The mode, the server and the key are read as wandb itself reads them.
    """
    if wanted in ("offline", "disabled"):
        return wanted
    import wandb
    from wandb.sdk.lib.wbauth import read_netrc_auth

    settings = wandb.Settings(silent=True)
    settings.update_from_system_settings()
    settings.update_from_env_vars(dict(os.environ))
    if wanted == "auto" and settings.mode in ("offline", "dryrun", "disabled"):
        return settings.mode
    server, is_asked = settings.base_url, "online" in (wanted, os.environ.get("WANDB_MODE"))
    if not (settings.api_key or settings.identity_token_file or read_netrc_auth(host=server)):
        if is_asked:
            _warn("there is no wandb key, so the run logs offline; set WANDB_API_KEY")
        return "offline"
    # The probe does not go through a proxy that only wandb has been told of.
    if not (is_asked or settings.http_proxy or settings.https_proxy or _answers(server)):
        _warn("wandb does not answer, so the run logs offline")
        return "offline"
    return "online"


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

    def publish(self, summary: dict[str, Any], pictures: list[Path], files: list[Path]) -> None:
        import wandb

        with self._guarded():
            self.run.log({f"pictures/{path.stem}": wandb.Image(str(path)) for path in pictures})
            self.run.summary.update(summary)
            for path in files:
                # `save` takes a pattern, and a user's folder may have brackets in its name.
                copy = shutil.copy(path, self.run.dir)
                self.run.save(str(copy), self.run.dir, policy="now", glob=False)

    def finish(self, exit_code: int) -> None:
        with self._guarded():
            self.run.finish(exit_code=exit_code)


def _without_launch() -> contextlib.AbstractContextManager[Any]:
    """`init` spends over a second on loading wandb Launch, to ask it for inputs that were staged.

    There are none unless it is loaded already.
    """
    from wandb import Run

    if "wandb.sdk.launch" in sys.modules:
        return contextlib.nullcontext()
    return mock.patch.object(Run, "_detect_and_apply_job_inputs", create=True)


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
            project=settings.project,
            entity=settings.entity,
            name=f"{config['system'].get('name', 'problem')}/{folder.name}",
            id=identity.read_text(encoding="utf-8"),
            resume="allow",  # offline too, or one part's upload would replace the other's
            dir=folder.absolute(),  # wandb's service stays in the working folder of its first run
            config=config,
            reinit="create_new",
            settings=wandb.Settings(
                silent=True, console="off", init_timeout=30, finish_timeout=60, disable_git=True
            ),
        )
        with _without_launch():
            try:
                run = start(mode=mode)
            except wandb.errors.CommError as error:
                _warn(f"wandb could not connect ({error}), so the run logs offline")
                run = start(mode="offline")
        run.define_metric("*", step_metric="step")
        return GuardedWandbLogger(run)
    except Exception as error:
        _warn_of_fault(error)
        return None
