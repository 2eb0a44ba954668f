"""How long the train command takes to end after Ctrl-C, with its folder written, in each family.

python benchmarks/interrupt_speed.py [WORDS ...]
"""

import signal
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from harness import Targets

CONFIGS = [
    "flow/aca2",
    "flow/aca2 --problem.buffer 20000",
    "abr/five-level",
    "parking/regenerative",
    "routing/b",
    "stock/lost-sales",
    "network/criss-cross",
    "gym:Pendulum-v1",
    "gym:Acrobot-v1",
]
PAUSES = (0.0, 2.0)  # from the first checkpoint to the signal


def seconds_to_end(config: str, pause: float) -> float:
    with tempfile.TemporaryDirectory() as temporary:
        home = Path(temporary) / "run"
        command = [sys.executable, "-m", "spsa_torch.train", *config.split(), "--budget", "1e10"]
        with subprocess.Popen([*command, "--out", home], stdout=subprocess.DEVNULL) as process:
            while process.poll() is None and not (home / "checkpoint.ckpt").exists():
                time.sleep(0.02)
            time.sleep(pause)
            began = time.perf_counter()
            process.send_signal(signal.SIGINT)
        seconds = time.perf_counter() - began
        if not (home / "report.html").exists():
            sys.exit(f"{config} has left no report")
        return seconds


if __name__ == "__main__":
    targets = Targets()
    for config in CONFIGS:
        if any(word in config for word in sys.argv[1:] or [""]):
            for pause in PAUSES:
                targets.at_most(f"{config}, after {pause:g} s", seconds_to_end(config, pause), 1, " s")
    targets.finish()
