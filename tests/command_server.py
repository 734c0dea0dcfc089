"""Forks a `ccray` command for each line of its input, so that the tests load the libraries and kernels only once."""

import gc
import json
import os
import runpy
import sys

import ccray

ccray.minimize(lambda x: float(x @ x), [(-1, 2)] * 2, max_evals=2000, seed=1, workers=1)
gc.freeze()  # a collection in a child would copy every page
for line in sys.stdin:
    if child := os.fork():
        print(os.waitstatus_to_exitcode(os.waitpid(child, 0)[1]), flush=True)
        continue
    arguments, folder, environment, streams = json.loads(line)
    for number, path in enumerate(streams):
        os.dup2(os.open(path, os.O_RDWR), number)
    os.chdir(folder)
    os.environ.clear()
    os.environ.update(environment)
    sys.argv[1:], sys.path[0], sys.stdin = arguments, folder, os.fdopen(0, closefd=False)
    runpy.run_module("ccray", run_name="__main__", alter_sys=True)
    break
