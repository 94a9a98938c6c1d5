#!/bin/bash
# Sourced: installs what the real-broker tests need from Debian's packages, and sets RMQ4.
HERE=$(cd "$(dirname "${BASH_SOURCE[0]}")" && pwd)
export RMQ4=${RMQ4:-${XDG_CACHE_HOME:-$HOME/.cache}/nestjs-amqp10/rabbitmq4}

as_root() { if [ "$(id -u)" = 0 ]; then "$@"; else sudo "$@"; fi; }

apt_update() { [ -n "${APT_UPDATED:-}" ] || as_root apt-get update -qq; APT_UPDATED=1; }

# RUNLEVEL keeps a package from starting its system service: the tests start their own nodes.
install_packages() {
  local missing=()
  for name in "$@"; do dpkg-query -W -f '${Status}' "$name" 2>/dev/null | grep -q 'ok installed' || missing+=("$name"); done
  [ ${#missing[@]} -gt 0 ] || return 0
  echo "Installing ${missing[*]}"
  apt_update
  as_root env DEBIAN_FRONTEND=noninteractive RUNLEVEL=1 apt-get install -y -qq --no-install-recommends "${missing[@]}" >/dev/null
}

install_rabbitmq4() {
  [ ! -e "$RMQ4/.ok" ] || return 0
  echo "Installing RabbitMQ 4 into $RMQ4"
  apt_update
  bash "$HERE/install-rabbitmq4.sh" "$RMQ4" >/dev/null
}
