"""A Prefect server on loopback that ends when its parent does, however the parent ends.

Run by `own_server.py` as `python -m socpipe.flows.server_process PORT temporary|full`. It prints
the port that it took, and stops in good order when its standard input closes.
"""

import gc
import os
import socket
import sys
import threading


def main(port: int, temporary: bool) -> None:
    listener = socket.create_server(("127.0.0.1", port))
    port = listener.getsockname()[1]
    print(port, flush=True)
    os.environ["PREFECT_API_URL"] = f"http://127.0.0.1:{port}/api"
    # The UI then works under any host name or tunnel, and other sites' pages are not let in.
    os.environ.setdefault("PREFECT_UI_API_URL", "/api")
    os.environ.setdefault("PREFECT_SERVER_CORS_ALLOWED_ORIGINS", f"http://127.0.0.1:{port}")

    import uvicorn
    from prefect.server.api.server import create_app

    app = create_app(ephemeral=temporary, final=True)
    server = uvicorn.Server(uvicorn.Config(app, log_level="error", timeout_graceful_shutdown=5))

    def stop_with_parent() -> None:
        os.read(sys.stdin.fileno(), 1)
        server.should_exit = True

    threading.Thread(target=stop_with_parent, daemon=True).start()
    server.run(sockets=[listener])
    gc.freeze()  # A last search for garbage would keep the parent waiting.


if __name__ == "__main__":
    main(int(sys.argv[1]), temporary=sys.argv[2] == "temporary")
