#!/bin/sh
# Runs the unattended-retraining test with Prefect's server on a throwaway PostgreSQL cluster.
# Needs Debian's `postgresql` package. Arguments go to pytest.
set -eu
cd "$(dirname "$0")/../.."

bin=$(ls -d /usr/lib/postgresql/*/bin | sort -V | tail -1)
python=${PYTHON:-.venv/bin/python}
port=$("$python" -c 'import socket; print(socket.create_server(("127.0.0.1", 0)).getsockname()[1])')
folder=$(mktemp -d)

# PostgreSQL refuses to run as root.
as_owner() {
    if [ "$(id -u)" = 0 ]; then (cd / && runuser -u postgres -- "$@"); else "$@"; fi
}
if [ "$(id -u)" = 0 ]; then chown postgres "$folder"; fi
trap 'as_owner "$bin/pg_ctl" stop -s -D "$folder/data" -m fast; rm -r "$folder"' EXIT

as_owner "$bin/initdb" -D "$folder/data" -U prefect --auth=trust -E UTF8 >/dev/null
as_owner "$bin/pg_ctl" start -s -w -D "$folder/data" -l "$folder/log" \
    -o "-h 127.0.0.1 -p $port -k $folder"

unset SOCPIPE_TEST_API_URL PREFECT_API_URL
PREFECT_SERVER_DATABASE_CONNECTION_URL="postgresql+asyncpg://prefect@127.0.0.1:$port/postgres" \
    "$python" -m pytest tests/flows/test_unattended.py -k real_workers "$@"

echo "Flow runs and artifacts that PostgreSQL holds:"
"$bin/psql" -h 127.0.0.1 -p "$port" -U prefect postgres -tA \
    -c "select count(*) from flow_run where state_type = 'COMPLETED'" \
    -c "select count(*) from artifact"
