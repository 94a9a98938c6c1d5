#!/bin/bash
# Runs a command with POSTGRES_URL and MARIADB_URL set, to servers of its own.
set -euo pipefail
PORT=${DATABASE_PORT:-25701}
server() { bash "$(dirname "$0")/server.sh" "$@"; }
trap 'server stop postgres "$PORT"; server stop mariadb $((PORT + 1))' EXIT

server start postgres "$PORT"
server start mariadb $((PORT + 1))
POSTGRES_URL=postgres://postgres@127.0.0.1:$PORT/test MARIADB_URL=mysql://root@127.0.0.1:$((PORT + 1))/test "$@"
