"""Work for a sandboxed process, which imports this module by name."""

import os
import signal
import time


def misbehave(_, how):
    if how == "hang":
        time.sleep(600)
    if how == "crash":
        os.kill(os.getpid(), signal.SIGKILL)
    return how
