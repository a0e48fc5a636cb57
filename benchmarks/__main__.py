"""Run the benchmarks, each part in a process of its own: python -m benchmarks [PART ...]"""

import os
import platform
import subprocess
import sys

from benchmarks.timing import ONE_THREAD, ROOT

PARTS = (
    *("frequentist", "intervals", "demo", "bayes", "bayes_importance", "studies", "unit"),
    *("designs", "surveys", "publishing", "report", "scale", "structures", "related", "measured"),
    "poverty",
)

if __name__ == "__main__":
    print(f"Python {platform.python_version()}, {platform.machine()}, {os.cpu_count()} cores")
    for part in sys.argv[1:] or PARTS:
        print(f"\n## {part}", flush=True)
        command = [sys.executable, "-m", f"benchmarks.{part}"]
        subprocess.run(command, cwd=ROOT, env=os.environ | ONE_THREAD, check=True)
