#!/bin/bash
# Private RabbitMQ node, everything on 127.0.0.1, user guest/guest.
#   rabbitmq.sh start|stop PORT      rabbitmq.sh kill|halt|restart PORT (kill -9, shut down, and start again with the data)
#   rabbitmq.sh ctl PORT <rabbitmqctl args>      rabbitmq.sh eval PORT <Erlang> (4.x only; far quicker than ctl eval)
#   RMQ4=<dir made by install-rabbitmq4.sh> selects 4.x (needed for start and ctl); default is the host's 3.10 + rabbitmq_amqp1_0.
#   Also takes PORT+1000 (distribution) and PORT+2000 (private epmd). EXTRA_CONF is appended to rabbitmq.conf.
#   The nodes of a cluster share COOKIE, and the epmd of the node at FIRST_PORT.
set -euo pipefail
CMD=${1:?start|stop|kill|halt|restart|ctl|eval}; PORT=${2:-25673}; shift; shift || true
S=${STATE_DIR:-${TMPDIR:-/tmp}/rabbitmq-$PORT}
if [ -n "${RMQ4:-}" ]; then RMQ4=$(realpath "$RMQ4"); SBIN=$(realpath "$RMQ4/sbin"); PATH=$RMQ4/bin:$PATH; PLUGINS=
else SBIN=/usr/lib/rabbitmq/bin; PLUGINS=rabbitmq_amqp1_0; fi   # not /usr/sbin: those wrappers su to user rabbitmq
LO='-kernel inet_dist_use_interface {127,0,0,1} -start_epmd false'
export HOME=$S LANG=C.UTF-8 LC_ALL=C.UTF-8 ERL_EPMD_ADDRESS=127.0.0.1 ERL_EPMD_PORT=$((${FIRST_PORT:-$PORT}+2000)) ERL_CRASH_DUMP=$S/erl_crash.dump \
  RABBITMQ_NODENAME=r$PORT@localhost RABBITMQ_DIST_PORT=$((PORT+1000)) RABBITMQ_CONF_ENV_FILE=$S/env.conf \
  RABBITMQ_CONFIG_FILE=$S/rabbitmq.conf RABBITMQ_ADVANCED_CONFIG_FILE=$S/advanced.config RABBITMQ_CONFIG_FILES=$S/conf.d \
  RABBITMQ_ENABLED_PLUGINS_FILE=$S/enabled_plugins RABBITMQ_MNESIA_BASE=$S/mnesia RABBITMQ_LOG_BASE=$S/log RABBITMQ_PID_FILE=$S/beam.pid \
  RABBITMQ_SERVER_ADDITIONAL_ERL_ARGS=$LO RABBITMQ_CTL_ERL_ARGS=$LO RABBITMQ_SCHEDULER_BIND_TYPE=u
end() { # end the process in pid file $1, only if it still is ours
  local p; p=$(cat "$1" 2>/dev/null) || return 0
  mine() { grep -qzxF "HOME=$S" "/proc/$p/environ" 2>/dev/null; }
  mine || return 0; kill -"${2:-TERM}" "$p" 2>/dev/null || return 0; for _ in $(seq 200); do mine || return 0; sleep .1; done; kill -9 "$p"; }
stop() { [ -e "$S/enabled_plugins" ] || return 0; end "$S/beam.pid"; end "$S/server.pid"; end "$S/epmd.pid"; rm -rf "$S"; }
launch() {
  cd "$S"; rm -f log/*.log; : > server.log
  setsid "$SBIN/rabbitmq-server" </dev/null >server.log 2>&1 & echo $! > server.pid
  for _ in $(seq 900); do
    grep -qs 'Server startup complete' server.log log/*.log && { echo "ready on 127.0.0.1:$PORT"; exit 0; }
    kill -0 "$(cat server.pid)" 2>/dev/null || break; sleep .1
  done; tail -40 server.log >&2; stop; exit 1; }
case $CMD in
start)
  [ ! -e "$S" ] || { echo "$S exists; run stop first" >&2; exit 1; }
  mkdir -p "$S"/{mnesia,log,conf.d}; cd "$S"; : > env.conf; echo "[$PLUGINS]." > enabled_plugins
  (umask 277; echo "${COOKIE:-$(od -An -N16 -tx1 /dev/urandom | tr -d ' \n')}" > .erlang.cookie)
  printf '%s\n' "listeners.tcp.1 = 127.0.0.1:$PORT" "distribution.listener.interface = 127.0.0.1" \
    "log.console = true" "${EXTRA_CONF:-}" > rabbitmq.conf
  [ "$ERL_EPMD_PORT" != $((PORT+2000)) ] || { setsid epmd -address 127.0.0.1 -port "$ERL_EPMD_PORT" </dev/null >epmd.log 2>&1 & echo $! > epmd.pid; }
  launch;;
restart) launch;;
kill) end "$S/beam.pid" KILL; end "$S/server.pid" KILL;;
halt) end "$S/beam.pid"; end "$S/server.pid";;
stop) stop;;
ctl) exec "$SBIN/rabbitmqctl" "$@";;
eval) exec "$RMQ4"/root/usr/lib/erlang/erts-*/bin/erl_call -address "127.0.0.1:$RABBITMQ_DIST_PORT" -R -e <<<"$1";;
*) exit 2;;
esac
