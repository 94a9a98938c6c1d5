#!/bin/bash
# Runs a command with PostgreSQL, MariaDB and the libraries of test/database/libraries installed.
set -euo pipefail
source "$(dirname "$0")/../brokers/install.sh"
install_packages postgresql mariadb-server mariadb-client-core
(
  cd "$(dirname "$0")/libraries"
  node ../../tools/install.mjs
  # Generating a client takes no engine. Naming one keeps Prisma from downloading it.
  for schema in postgresql mysql; do
    [ "dist/$schema/index.js" -nt package-lock.json ] ||
      CHECKPOINT_DISABLE=1 PRISMA_SCHEMA_ENGINE_BINARY=/bin/false npx prisma generate --schema "$schema.prisma" >/dev/null
  done
)
exec "$@"
