"""Replay the Dockerfile's install steps and entry point in a clean folder, without an engine.

A new virtual environment stands in for the base image. Steps that need root are left out.
"""

import json
import os
import shutil
import signal
import subprocess
import tempfile
import time
import venv
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]


def replay(image):
    venv.create(image / "venv", with_pip=True)
    environment = os.environ | {"PATH": f"{image / 'venv/bin'}{os.pathsep}{os.environ['PATH']}"}
    environment.pop("PYTHONPATH", None)
    folder, launch = image, {}
    for line in (ROOT / "Dockerfile").read_text().replace("\\\n", " ").splitlines():
        instruction, _, rest = line.partition(" ")
        if instruction == "WORKDIR":
            folder = image / rest.lstrip("/")
            folder.mkdir()
        elif instruction == "COPY":
            *sources, target = rest.split()
            for source in sources:
                copy = shutil.copytree if (ROOT / source).is_dir() else shutil.copy
                copy(ROOT / source, folder / target)
        elif instruction == "RUN" and "pip install" in rest:
            subprocess.run(["sh", "-c", rest], cwd=folder, env=environment, check=True)
        elif instruction in ("ENTRYPOINT", "CMD"):
            launch[instruction] = json.loads(rest)
    shutil.rmtree(image / "source")
    command, where = launch["ENTRYPOINT"] + launch["CMD"], {"cwd": folder, "env": environment}
    with subprocess.Popen(command, **where) as process:
        while process.poll() is None and not list(folder.glob("lightning_logs/*/*/checkpoints/*")):
            time.sleep(0.1)
        process.send_signal(signal.SIGTERM)
    if process.returncode != 128 + signal.SIGTERM:
        raise SystemExit(f"SIGTERM gave exit code {process.returncode}")
    subprocess.run([*command, "resume=true"], check=True, **where)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        replay(Path(scratch))
