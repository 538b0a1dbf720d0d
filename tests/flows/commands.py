"""Run `socpipe` commands as real processes, forked from one that has done the slow imports."""

import json
import multiprocessing
import os
import sys
import tempfile
from dataclasses import dataclass
from pathlib import Path

from socpipe.services import environment

_processes = multiprocessing.get_context("forkserver")
_processes.set_forkserver_preload(["tests.flows.slow_imports"])
TIMEOUT_S = float(os.environ.get("SOCPIPE_TEST_TIMEOUT_S", 600))


@dataclass(frozen=True)
class Outcome:
    exit_code: int
    """Minus the signal's number, if one ended the process."""
    stdout: str
    stderr: str

    @property
    def json(self):
        return json.loads(self.stdout)

    @property
    def result(self):
        """The JSON of a command that must have succeeded."""
        assert self.exit_code == 0, self.stderr
        return self.json


class Started:
    """A process that calls `work`, with this one's environment and working directory."""

    def __init__(self, work, *arguments):
        self._folder = tempfile.TemporaryDirectory()
        self._process = _processes.Process(
            target=_enter, args=(self._folder.name, dict(os.environ), work, arguments)
        )
        with environment({"PYTHONPATH": str(Path(__file__).parents[2])}):
            self._process.start()
        self.pid = self._process.pid

    @property
    def running(self):
        return self._process.is_alive()

    def output(self, stream):
        path = Path(self._folder.name, stream)
        return path.read_text() if path.exists() else ""

    def wait(self):
        self._process.join(TIMEOUT_S)
        return self.kill()

    def kill(self):
        self._process.kill()
        self._process.join()
        return Outcome(self._process.exitcode, self.output("stdout"), self.output("stderr"))


def start(*arguments, before=None):
    """`before` is called first in the new process, to plant a fault."""
    return Started(_command, [str(argument) for argument in arguments], before)


def socpipe(*arguments, before=None):
    return start(*arguments, before=before).wait()


def _enter(folder, variables, work, arguments):
    from prefect.context import SettingsContext
    from prefect.settings import Profile, Settings

    for descriptor, stream in enumerate(("stdout", "stderr"), start=1):
        os.dup2(os.open(Path(folder, stream), os.O_WRONLY | os.O_CREAT), descriptor)
    os.environ.clear()
    os.environ.update(variables)
    # Prefect read its settings when it was imported, in the process that this one is forked from.
    with SettingsContext(profile=Profile(name="test"), settings=Settings()):
        work(*arguments)


def _command(arguments, before):
    from socpipe.cli import main

    if before:
        before()
    sys.argv = ["socpipe", *arguments]
    main()
