import os
import shutil

import pytest
from helpers import ROOT, python, result_of

EVERY_HELP = """
import importlib, sys, frtcbf
assert "installed" in frtcbf.__file__
for name in ("train", "verify", "reach", "simulate", "export", "figures"):
    sys.argv[1:] = ["--help"]
    try:
        importlib.import_module(f"frtcbf.{name}").main()
    except SystemExit as end:
        assert not end.code
"""


@pytest.mark.slow
def test_the_wheel_works_from_another_folder(tmp_path):
    source = tmp_path / "source"
    for name in ("frtcbf", "conf"):
        shutil.copytree(ROOT / name, source / name)
    for name in ("pyproject.toml", "README.md"):
        shutil.copy(ROOT / name, source)
    python("-m", "build", "--no-isolation", "--outdir", "dist", source)
    (wheel,) = tmp_path.glob("dist/*.whl")
    python("-m", "pip", "install", "--no-deps", "--no-index", "--target", "installed", wheel)
    shutil.rmtree(source)
    installed = {"env": os.environ | {"PYTHONPATH": str(tmp_path / "installed")}}
    assert python("-c", EVERY_HELP, **installed).stdout.count("paper_d") == 6
    script = tmp_path / "installed/bin/frtcbf"
    assert python(script, "--version", **installed).stdout.split()[1] == wheel.name.split("-")[1]
    python(script, "new", "robot.yaml", **installed)
    python(script, "train", "robot.yaml", "grow=false", "run_dir=run", "logger=csv", **installed)
    python("-m", "frtcbf.export", "run=run", "dt=0.01", "out=c", **installed)
    assert result_of("run")["verdict"] == "proved"
    assert (tmp_path / "c/cbf.c").exists()
