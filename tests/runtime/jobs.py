"""Work for other processes. It imports nothing heavy, since a spawned one must import it again."""

import signal
import time


def save_when_asked(path, stop, report):
    signal.signal(signal.SIGTERM, signal.SIG_DFL)  # as on Windows, where a signal cannot be caught
    report(0.5)
    while not stop:
        time.sleep(0.01)
    path.write_text("saved")
    return "interrupted"
