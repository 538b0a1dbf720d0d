"""A Prefect server on loopback, which needs a secret and answers to no other host's name."""

import gc
import os
import secrets
import socket
import subprocess
import sys
import threading
from collections.abc import Callable
from pathlib import Path

from socpipe.services import Service, responds

# Prefect's UI keeps its password under this key. A browser sends no fragment to a server.
_SIGN_IN_PAGE = """<!doctype html><script>
localStorage.setItem("prefect-password", btoa(decodeURIComponent(location.hash.slice(1))));
location.replace("/");
</script>"""


class PrefectServer(Service):
    """It ends when this process does, however that ends. A temporary one has no UI or schedules."""

    _remedy = " If prefect.db beside it is damaged, delete that. It holds only the history of runs."

    def __init__(self, home: Path, port: int, temporary: bool, **settings: str) -> None:
        chosen = os.environ.get("PREFECT_SERVER_API_AUTH_STRING")
        self.secret = chosen or f"socpipe:{secrets.token_hex(24)}"
        defaults = {
            # By default the server stores task records one by one, and drops its backlog when it
            # stops. With a batch that never fills it stores them each second, and as it stops.
            "PREFECT_SERVER_SERVICES_TASK_RUN_RECORDER_BATCH_SIZE": "1000000",
            "PREFECT_SERVER_SERVICES_TASK_RUN_RECORDER_FLUSH_INTERVAL": "1",
            "PREFECT_API_BLOCKS_REGISTER_ON_START": str(not temporary),
            "PREFECT_SERVER_UI_ENABLED": str(not temporary),
            "PREFECT_SERVER_UI_SHOW_PROMOTIONAL_CONTENT": "false",
            # Prefect would unpack its UI into its own folder, which may be read-only.
            "PREFECT_SERVER_UI_STATIC_DIRECTORY": str(home / "ui"),
            "PREFECT_UI_API_URL": "/api",  # So that the UI works through a tunnel to any port.
        }
        settings |= {"PREFECT_HOME": str(home), "PREFECT_API_AUTH_STRING": self.secret}
        settings["PREFECT_SERVER_API_AUTH_STRING"] = self.secret
        command = [sys.executable, "-P", "-m", __name__, str(port), str(temporary)]
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
        super().__init__(command, home, defaults | os.environ | settings, self._answers, **pipes)

    def start(self, meanwhile: Callable[[], None] = lambda: None) -> None:
        self.url = ""
        super().start(meanwhile)

    def _answers(self) -> bool:
        """It names its port once it holds it, so no stranger's server is taken for it."""
        assert self._process.stdout
        if not self.url and (port := self._process.stdout.readline()):
            self.url = f"http://127.0.0.1:{int(port)}/api"
        return responds(f"{self.url}/health")


def _run_prefect_server(port: int, temporary: bool) -> None:
    listener = socket.create_server(("127.0.0.1", port))
    port = listener.getsockname()[1]
    print(port, flush=True)
    os.dup2(2, 1)
    # On Windows, a library cannot load while a thread is reading the standard input.
    parent = os.dup(0)
    os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
    os.environ["PREFECT_API_URL"] = f"http://127.0.0.1:{port}/api"
    os.environ.setdefault("PREFECT_SERVER_CORS_ALLOWED_ORIGINS", f"http://127.0.0.1:{port}")

    import uvicorn
    from prefect.server.api.server import create_app
    from starlette.middleware.trustedhost import TrustedHostMiddleware
    from starlette.responses import HTMLResponse
    from starlette.routing import Route

    app = create_app(ephemeral=temporary, final=True)
    app.routes.insert(0, Route("/sign-in", HTMLResponse(_SIGN_IN_PAGE)))
    # A web page could otherwise reach it, under a name of its own that leads to loopback.
    # The check goes around the app, which Prefect's automations call in memory by another name.
    guarded = TrustedHostMiddleware(app, ["127.0.0.1", "localhost"])
    server = uvicorn.Server(uvicorn.Config(guarded, log_level="error", timeout_graceful_shutdown=5))

    def stop_with_parent() -> None:
        os.read(parent, 1)
        server.should_exit = True

    threading.Thread(target=stop_with_parent, daemon=True).start()
    server.run(sockets=[listener])
    gc.freeze()  # A last search for garbage would keep the parent waiting.


if __name__ == "__main__":
    _run_prefect_server(int(sys.argv[1]), temporary=sys.argv[2] == "True")
