import os

# Two test processes share the cores, and no test may reach a real wandb account.
os.environ["OMP_NUM_THREADS"] = "1"
os.environ["NETRC"] = os.devnull
for name in [name for name in os.environ if name.startswith(("WANDB_", "SLURM_"))]:
    del os.environ[name]

import pytest  # noqa: E402
from filelock import FileLock  # noqa: E402
from helpers import command  # noqa: E402
from hypothesis import settings  # noqa: E402

settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")


@pytest.fixture(autouse=True)
def in_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture(scope="session")
def trained(tmp_path_factory):
    """trained(system, seed) -> the folder of that default run, made once for all workers."""
    root = tmp_path_factory.getbasetemp()
    root = root.parent if "PYTEST_XDIST_WORKER" in os.environ else root

    def run(system="double_integrator", seed=0):
        folder = root / f"{system}_{seed}"
        with FileLock(f"{folder}.lock"):
            if not (folder / "report.html").exists():
                command("train", f"system={system}", f"seed={seed}", f"run_dir={folder}")
        return folder

    return run
