import socket
import subprocess
import sys
from pathlib import Path

import pytest


def run_together(*arguments):
    script = Path(__file__).with_name("mesh_job.py")
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.STDOUT, "text": True}
    processes = [subprocess.Popen([sys.executable, script, *map(str, each)], **pipes) for each in arguments]
    try:
        for process in processes:
            output = process.communicate(timeout=280)[0]
            assert process.returncode == 0, output
    finally:
        for process in processes:
            process.kill()


@pytest.mark.slow
def test_four_devices_give_the_results_of_one():
    run_together([4])


@pytest.mark.slow
def test_two_processes_give_the_results_of_one():
    with socket.create_server(("127.0.0.1", 0)) as free:
        port = free.getsockname()[1]
    run_together([2, port, 0], [2, port, 1])
