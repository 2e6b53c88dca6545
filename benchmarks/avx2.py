"""Run a benchmark with every side held to AVX2: python -m benchmarks.avx2 analyses"""

import os
import subprocess
import sys
import tempfile

HELD = {
    "NUMBA_CPU_NAME": "znver3",
    "NUMBA_CPU_FEATURES": "+avx,+avx2,+fma,+bmi,+bmi2,+popcnt,+sse4.2",
    "OPENBLAS_CORETYPE": "Haswell",
    "NPY_DISABLE_CPU_FEATURES": "X86_V4 AVX512_ICL AVX512_SPR",
}

if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as cache:
        command = [sys.executable, "-m", f"benchmarks.{sys.argv[1]}", *sys.argv[2:]]
        env = os.environ | HELD | {"NUMBA_CACHE_DIR": cache}
        sys.exit(subprocess.run(command, env=env, check=False).returncode)
