#!/bin/bash
# Runs a command that starts its own RabbitMQ 4 nodes.
set -euo pipefail
source "$(dirname "$0")/install.sh"
install_rabbitmq4
exec "$@"
