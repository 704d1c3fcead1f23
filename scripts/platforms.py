"""Run `pip download --platform` for each supported platform and Python, taking wheels only.

pip judges environment markers by the machine that it runs on, so ours are judged here, for the target.
"""

import subprocess
import sys
import tempfile

from packaging.requirements import Requirement
from requirements import list_requirements

PYTHONS = ("3.11", "3.12", "3.13", "3.14")
LINUX_TAGS = ("manylinux2014", *(f"manylinux_2_{minor}" for minor in range(17, 36)))
PLATFORMS = {
    ("linux", "x86_64"): [f"{tag}_x86_64" for tag in LINUX_TAGS],
    ("linux", "aarch64"): [f"{tag}_aarch64" for tag in LINUX_TAGS],
    ("darwin", "arm64"): ["macosx_14_0_arm64"],
    ("win32", "AMD64"): ["win_amd64"],
}


def select_requirements(system: str, machine: str, python: str) -> list[str]:
    """What `pip install "jaxsylv[control,files]"` asks for on a target."""
    target = {"sys_platform": system, "platform_machine": machine, "python_version": python}
    requirements = map(Requirement, list_requirements("control", "files"))
    return [f"{each.name}{each.specifier}" for each in requirements if not each.marker or each.marker.evaluate(target)]


def check_target(system: str, machine: str, python: str, folder: str) -> bool:
    """Download one target's wheels, and print the outcome."""
    needed = select_requirements(system, machine, python)
    options = ["--quiet", "--only-binary=:all:", f"--python-version={python}", f"--dest={folder}"]
    options += [f"--platform={tag}" for tag in PLATFORMS[system, machine]]
    done = subprocess.run([sys.executable, "-m", "pip", "download", *options, *needed], capture_output=True, text=True)
    lmis = "with" if any(each.startswith("diffcp") for each in needed) else "without"
    errors = " ".join(line for line in done.stderr.splitlines() if line.startswith("ERROR"))
    outcome = f"FAILED. {errors}" if done.returncode else f"ok, {lmis} the LMIs"
    print(f"{system} {machine}, Python {python}: {outcome}", flush=True)
    return not done.returncode


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        passed = [check_target(*platform, python, folder) for platform in PLATFORMS for python in PYTHONS]
    sys.exit(not all(passed))
