"""Set up .venv beside this file, then run the example (`python bootstrap.py run`) or the tests (`... test`)."""

import os
import subprocess
import sys
import venv
from pathlib import Path

ROOT = Path(__file__).resolve().parent
ENVIRONMENT = ROOT / ".venv"
PYTHON = ENVIRONMENT / ("Scripts/python.exe" if os.name == "nt" else "bin/python")
JOBS = {
    "run": ("", ["jaxabm", "run", "configs/footprints.toml", "--out", "out/footprints", "--force"]),
    "test": ("[test]", ["pytest", "--numprocesses=auto", "--maxprocesses=4", "--dist=worksteal"]),
}


def install(extras: str) -> None:
    stamp, wanted = ENVIRONMENT / f"installed{extras}", f"{ROOT}\n{(ROOT / 'pyproject.toml').read_text()}"
    if not PYTHON.exists():
        venv.create(ENVIRONMENT, with_pip=True, clear=True)
    if not stamp.exists() or stamp.read_text() != wanted:
        print(f"Installing into {ENVIRONMENT} ...", flush=True)
        pip = [PYTHON, "-m", "pip", "install", "--quiet", "--no-compile"]
        if subprocess.call([*pip, "--editable", f".{extras}"], cwd=ROOT):
            sys.exit("The installation failed; pip's message is above.")
        # pip would make bytecode on one core, and for the libraries' own tests too.
        compile_all = [PYTHON, "-m", "compileall", "-qq", "-j0", "-x", r"site-packages.*\btests\b"]
        subprocess.call([*compile_all, ENVIRONMENT, ROOT / "jaxabm"])
        stamp.write_text(wanted)


def main(words: list[str]) -> int:
    if sys.version_info < (3, 11):  # noqa: UP036 - this script runs before pip can check
        sys.exit("jaxabm needs Python 3.11 or later.")
    if not words or words[0] not in JOBS:
        sys.exit("usage: python bootstrap.py run|test [further arguments]")
    extras, command = JOBS[words[0]]
    install(extras)
    return subprocess.call([PYTHON, "-m", *command, *words[1:]], cwd=ROOT)


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
