"""Faults to plant in a command's own process, for a workspace in a folder or in a bucket."""

import os
import signal
import sys
from pathlib import Path

from socpipe.storage import Url


def before_each_write(workspace, call):
    """`call` is given the key, when all but the step that makes it visible is done."""
    if isinstance(workspace, Url):
        from socpipe.storage.bucket import Bucket

        def hooked(write):
            return lambda bucket, key, *rest: call(key) or write(bucket, key, *rest)

        Bucket._put = hooked(Bucket._put)
        return

    def hook(event, arguments):
        if event == "os.rename" and Path(arguments[1]).is_relative_to(workspace):
            call(Path(arguments[1]).relative_to(workspace).as_posix())

    sys.addaudithook(hook)


def die():
    os.kill(os.getpid(), signal.SIGKILL)


def die_before_writing(workspace, start, spared=0):
    """At a key that begins with `start`, once `spared` of them have been written."""
    keys = []

    def call(key):
        if key.startswith(start):
            keys.append(key)
            if len(keys) > spared:
                die()

    before_each_write(workspace, call)
