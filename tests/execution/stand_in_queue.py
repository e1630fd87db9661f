"""Stand-ins for the queues' commands. They run the real job script on this machine, in a bare environment.

    python stand_in_queue.py FOLDER COMMAND [SCRIPT or JOB]

FOLDER gets each job's script, under its number, and their common log.
A file `refuse` there turns every job down.
"""

import os
import re
import shlex
import signal
import subprocess
import sys
from pathlib import Path

ANSWERS = {
    "sbatch": "Submitted batch job {}",
    "qsub": 'Your job {} ("atlas") has been submitted',
    "bsub": "Job <{}> is submitted to default queue <normal>.",
    "condor_submit": "Submitting job(s).\n1 job(s) submitted to cluster {}.",
}
CANCELLING = ("scancel", "qdel", "bkill", "condor_rm")


def condor_command(script):
    """By the quoting rules of condor_submit's manual: a quote is written twice, and $(...) is a macro."""
    keys = dict(re.findall(r"^(\w+) = (.*)$", script, re.MULTILINE))
    line = re.sub(r"\$\((.*?)\)", lambda m: "$" * (m[1] == "DOLLAR"), keys["Arguments"][1:-1])
    words = re.findall(r"(?:'(?:[^']|'')*'|[^\s'])+", line.replace('""', '"'))
    return [keys["Executable"], *(w[1:-1].replace("''", "'") if w[0] == "'" else w for w in words)]


def main(folder, command, argument=None):
    if command in CANCELLING:
        return os.killpg(int(float(argument)), signal.SIGKILL)
    script = Path(argument).read_text() if argument else sys.stdin.read()
    if (folder / "refuse").exists():
        (folder / "refused").write_text(script)
        sys.exit("Invalid account")
    words = condor_command(script) if command == "condor_submit" else ["bash", "-c", script]
    # OpenBLAS's variables choose its kernels, and so the last digits of a release.
    wanted = ("PATH", "HOME", "PYTHONPATH", "OPENBLAS_CORETYPE", "OPENBLAS_L2_SIZE")
    kept = {name: os.environ[name] for name in wanted if name in os.environ}
    with (folder / "log").open("a") as log:
        job = subprocess.Popen(
            words,
            cwd=folder,
            env=kept,
            stdin=subprocess.DEVNULL,
            stdout=log,
            stderr=log,
            start_new_session=True,
        )
    (folder / f"{job.pid}.job").write_text(script)
    return print(ANSWERS[command].format(job.pid))


def install(folder):
    for command in (*ANSWERS, *CANCELLING):
        call = shlex.join([sys.executable, "-P", __file__, str(folder), command])
        (folder / command).write_text(f'#!/bin/sh\nexec {call} "$@"\n')
        (folder / command).chmod(0o755)


if __name__ == "__main__":
    main(Path(sys.argv[1]), *sys.argv[2:])
