"""Ctrl-C ends a fit promptly, whichever sampler is running, and leaves the session usable."""

import os
import signal
import subprocess
import sys
import threading
import time

import pytest

pytestmark = [
    pytest.mark.slow,
    pytest.mark.skipif(os.name != "posix", reason="Ctrl-C is sent to a POSIX process group"),
]

# The short fit compiles everything, so that the signal meets the sampler itself.
SESSION = """
import signal, warnings
import bayes_gest as bg

signal.signal(signal.SIGINT, signal.default_int_handler)
warnings.simplefilter("ignore")
nile = bg.datasets.load("nile")
model = bg.{model}
options = dict(method="{method}", chains=2, cores={cores}, random_seed=1, progressbar=False)
model.fit(10, tune=10, **options)
print("started", flush=True)
try:
    model.fit(**{length}, **options)
except KeyboardInterrupt:
    print("interrupted", flush=True)
print(model.fit(10, tune=10, **options).states().sizes["draw"], flush=True)
"""
LEVEL = 'GaussianSSM("flow ~ rw()", nile)'
WARMING, DRAWING = {"draws": 10, "tune": 10**6}, {"draws": 10**6, "tune": 10}


@pytest.mark.parametrize(
    ("model", "method", "cores", "length"),
    [
        (LEVEL, "nuts", 2, DRAWING),
        (LEVEL, "gibbs", 1, WARMING),
        (LEVEL, "gibbs", 2, WARMING),
        (LEVEL, "gibbs", 2, DRAWING),
        ('GaussianSSM("flow ~ rw()", nile, family="student_t")', "gibbs", 1, WARMING),
        ('RegimeSSM("flow ~ 1", nile, switching=["mu_intercept"])', "reversible_jump", 2, WARMING),
    ],
    ids=["nuts", "gibbs", "parallel warm-up", "parallel draws", "robust", "reversible jump"],
)
def test_ctrl_c_ends_a_fit(model, method, cores, length):
    script = SESSION.format(model=model, method=method, cores=cores, length=length)
    command = [sys.executable, "-c", script]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True, process_group=0) as session:
        watchdog = threading.Timer(90, os.killpg, (session.pid, signal.SIGKILL))
        try:
            assert session.stdout.readline() == "started\n"
            watchdog.start()
            time.sleep(5)
            sent = time.monotonic()
            os.killpg(session.pid, signal.SIGINT)  # as a terminal does, to the workers too
            assert session.stdout.readline() == "interrupted\n"
            assert time.monotonic() - sent < 5
            assert session.stdout.readline() == "10\n"
            assert session.wait(30) == 0
        finally:
            watchdog.cancel()
            if session.poll() is None:
                os.killpg(session.pid, signal.SIGKILL)
