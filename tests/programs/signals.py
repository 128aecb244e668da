"""Send SIGTERM again and again while a mesh is ordered; each must reach Python's handler."""

import os
import signal
import subprocess
import sys
import threading

import jax
import scipy.sparse

import jaxdecay as jd
from jaxdecay import functions as fn

SENDER = """
import os, signal, sys, time
while True:
    os.kill(int(sys.argv[1]), signal.SIGTERM)
    time.sleep(0.01)
"""

line = scipy.sparse.diags_array([-1.0, 2.5, -1.0], offsets=[-1, 0, 1], shape=(300, 300))
A = jd.Sparse.from_matrix(scipy.sparse.kronsum(line, line))
received, shapes = [], []
signal.signal(signal.SIGTERM, lambda *_: received.append(1))
worker = threading.Thread(
    target=lambda: shapes.append(jax.eval_shape(lambda A: jd.trace(fn.log(), A), A))
)
sender = subprocess.Popen([sys.executable, "-c", SENDER, str(os.getpid())])
worker.start()
worker.join()
sender.kill()
sender.wait()
assert received and shapes

# A handler that raises must still interrupt a wait.
signal.signal(signal.SIGTERM, lambda *_: sys.exit(0))
threading.Timer(0.2, signal.pthread_kill, (threading.get_ident(), signal.SIGTERM)).start()
reading, _ = os.pipe()
os.read(reading, 1)
