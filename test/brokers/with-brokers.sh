#!/bin/bash
# Runs a command with Qpid Proton installed and AMQP_URL set, to a RabbitMQ 4 of its own unless it was set already.
# It then runs the conformance suite on RabbitMQ 3.10 too.
set -euo pipefail
source "$(dirname "$0")/install.sh"
install_packages python3-qpid-proton
[ -z "${AMQP_URL:-}" ] || exec "$@"

install_rabbitmq4
install_packages rabbitmq-server
PORT=${RABBITMQ_PORT:-25681}
rabbitmq4() { bash "$HERE/rabbitmq.sh" "$1" "$PORT"; }
rabbitmq3() { RMQ4='' bash "$HERE/rabbitmq.sh" "$1" $((PORT + 1)); }
trap 'rabbitmq4 stop; rabbitmq3 stop' EXIT

rabbitmq4 stop
rabbitmq4 start
AMQP_URL=amqp://guest:guest@127.0.0.1:$PORT RABBITMQ_PORT=$PORT "$@"
rabbitmq4 stop

rabbitmq3 stop
rabbitmq3 start
AMQP_URL=amqp://guest:guest@127.0.0.1:$((PORT + 1)) npm run -s test:conformance
