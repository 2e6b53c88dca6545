"""The cache on disk can cost a compilation, but never a wrong kernel or an error."""

import os
import subprocess
import sys

import pytest

KERNEL = """
import sys, time, pathlib
import numpy as np
from frtformula.kernels.jit import kernel

@kernel
def pick(values, flag):
    return values[0] if flag is None else -values[0]

def wait_for_the_other(folder, name):
    # Each has compiled, and found the cache empty, before either saves.
    save = pick._cache._cache_file.save
    def patient(key, code):
        (folder / name).touch()
        deadline = time.time() + 60
        while len(list(folder.glob("ready*"))) < 2 and time.time() < deadline:
            time.sleep(0.005)
        save(key, code)
    pick._cache._cache_file.save = patient

if __name__ == "__main__":
    flags = {"none": None, "true": True}
    if len(sys.argv) > 1:
        wait_for_the_other(pathlib.Path(__file__).parent, f"ready-{sys.argv[1]}")
        pick(np.ones(1), flags[sys.argv[1]])
    else:
        values = [pick(np.ones(1), flag) for flag in flags.values()]
        print(*values, sum(pick.stats.cache_hits.values()))
"""


@pytest.fixture
def start(tmp_path):
    (tmp_path / "own.py").write_text(KERNEL)
    env = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path / "cache")}
    return lambda *arguments: subprocess.Popen(
        [sys.executable, tmp_path / "own.py", *arguments],
        env=env,
        stdout=subprocess.PIPE,
        text=True,
    )


def test_racing_processes_and_damaged_files(start, tmp_path):
    def run():
        return start().communicate(timeout=120)[0].split()

    for process in [start("none"), start("true")]:
        process.communicate(timeout=120)
    assert run() == ["1.0", "-1.0", "2"]

    first, second = (tmp_path / "cache").rglob("own.*")
    contents = first.read_bytes(), second.read_bytes()
    first.write_bytes(contents[1])  # The other signature's code, intact.
    second.write_bytes(contents[1][:-200] + bytes(100) + contents[1][-100:])
    assert run() == ["1.0", "-1.0", "0"]
    assert run() == ["1.0", "-1.0", "2"]

    first.write_bytes(b"")
    second.unlink()
    second.mkdir()  # Not even the superuser can write this file.
    assert run() == ["1.0", "-1.0", "0"]
    assert not list((tmp_path / "cache").rglob("*.tmp"))


FORK = """
import os, signal, threading, time
import numpy as np
from numba.core.compiler_lock import global_compiler_lock
from own import pick

def compile_slowly():
    with global_compiler_lock:
        started.set()
        time.sleep(0.5)

started = threading.Event()
threading.Thread(target=compile_slowly).start()
started.wait()
if not (child := os.fork()):
    signal.alarm(30)
    os._exit(int(pick(np.full(1, 7.0), None)))
print(os.waitstatus_to_exitcode(os.waitpid(child, 0)[1]))
"""


@pytest.mark.skipif(not hasattr(os, "fork"), reason="This system cannot fork")
def test_a_fork_while_another_thread_compiles(start, tmp_path):
    done = subprocess.run(
        [sys.executable, "-c", FORK], cwd=tmp_path, capture_output=True
    )
    assert done.stdout.split() == [b"7"]


CHANGED_NUMBA = """
import sys
import numba.core.caching, numba.core.compiler_lock, numba.core.cpu
import numpy as np

class Without:
    def __getattr__(self, name):
        raise AttributeError(name)

names = [f"numba.core.{name}" for name in ("caching", "compiler_lock", "cpu")]
real = {name: sys.modules[name] for name in names}
sys.modules.update(dict.fromkeys(names, Without()))
import frtformula as ff
from frtformula.kernels import permutations
sys.modules.update(real)

cups = {"said": [1, 1, 1, 0, 1, 0, 0, 0], "milk": [1, 1, 1, 1, 0, 0, 0, 0]}
print(round(70 * ff.frt("said ~ milk", cups, alternative="greater").pvalue))
print("_nrt" in permutations.unrank.targetoptions, permutations.unrank.stats.cache_path)
"""


def test_the_package_runs_if_numba_changes_its_private_names():
    command = [sys.executable, "-c", CHANGED_NUMBA]
    printed = subprocess.run(command, capture_output=True, text=True, check=True).stdout
    assert printed.split() == ["17", "False", "None"]
