#!/bin/bash
# A private database server on 127.0.0.1, with the database "test" and no password.
#   server.sh start|stop|kill|restart postgres|mariadb PORT       `stop` also deletes the data, and `kill` is kill -9
set -euo pipefail
CMD=${1:?start|stop|kill|restart} KIND=${2:?postgres|mariadb} PORT=${3:?port}
S=${TMPDIR:-/tmp}/$KIND-$PORT
PG=$(find /usr/lib/postgresql -maxdepth 2 -name bin 2>/dev/null | sort -V | tail -1)
# PostgreSQL refuses to run as root.
AS=(); [ "$KIND" != postgres ] || [ "$(id -u)" != 0 ] || AS=(setpriv --reuid postgres --regid postgres --clear-groups)
MARIADB=(--no-defaults "--datadir=$S/data" "--user=$(id -un)" --skip-name-resolve)

is_ours() { [ "$(readlink "/proc/$1/cwd" 2>/dev/null)" = "$S/data" ] || grep -qsF "$S/data" "/proc/$1/cmdline"; }

end() {
  local main all; main=$(cat "$S/pid" 2>/dev/null) && is_ours "$main" || return 0
  # Stopped first, so that it starts no further process and notices the death of none.
  kill -STOP "$main"; all="$main $(cat /proc/"$main"/task/*/children)"
  kill -KILL $all 2>/dev/null || true
  for pid in $all; do while grep -qs '^State:.[^Z]' "/proc/$pid"/task/*/status; do sleep .05; done; done
}

is_ready() {
  if [ "$KIND" = postgres ]; then "$PG/pg_isready" -q -h 127.0.0.1 -p "$PORT" -U postgres
  else mariadb --no-defaults -h 127.0.0.1 -P "$PORT" -u root -e 'CREATE DATABASE IF NOT EXISTS test' 2>/dev/null; fi
}

launch() {
  cd "$S"; rm -f data/postmaster.pid
  if [ "$KIND" = postgres ]; then
    setsid "${AS[@]}" "$PG/postgres" -D "$S/data" -h 127.0.0.1 -p "$PORT" -k '' -c max_connections=200 </dev/null >>log 2>&1 &
  else
    setsid /usr/sbin/mariadbd "${MARIADB[@]}" --bind-address=127.0.0.1 "--port=$PORT" "--socket=$S/socket" </dev/null >>log 2>&1 &
  fi
  echo $! > pid
  for _ in $(seq 1200); do
    if is_ready; then return; fi
    kill -0 "$(cat pid)" 2>/dev/null || break; sleep .1
  done
  tail -30 log >&2; exit 1
}

case $CMD in
start)
  end; rm -rf "$S"; mkdir -p "$S/data"; cd "$S"
  if [ "$KIND" = postgres ]; then
    [ ${#AS[@]} = 0 ] || chown postgres data
    "${AS[@]}" "$PG/initdb" -D data -U postgres -A trust -E UTF8 --no-locale --no-sync >log
    launch
    "$PG/createdb" -h 127.0.0.1 -p "$PORT" -U postgres test
  else
    mariadb-install-db "${MARIADB[@]}" --auth-root-authentication-method=normal --skip-test-db >log 2>&1 || { cat log >&2; exit 1; }
    launch
  fi;;
restart) launch;;
kill) end;;
stop) end; rm -rf "$S";;
*) exit 2;;
esac
