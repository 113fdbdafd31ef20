"""Ending a helper process with the one that started it, even if that is killed."""

import os
import threading


def _wait_and_exit() -> None:
    os.read(0, 1)  # returns when the parent, which holds the pipe, is gone
    os._exit(1)


def exit_with_parent() -> None:
    threading.Thread(target=_wait_and_exit, daemon=True).start()
