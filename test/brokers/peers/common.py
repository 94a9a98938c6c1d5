import json
import os
from urllib.parse import unquote, urlsplit

from proton.utils import BlockingConnection


def say(value):
    print(json.dumps(value), flush=True)


def connect(url):
    parts = urlsplit(url)
    login = {'user': unquote(parts.username), 'password': unquote(parts.password)} if parts.username else {}
    mechanisms = 'PLAIN' if login else 'ANONYMOUS'
    return BlockingConnection(f'{parts.hostname}:{parts.port}', timeout=20, allowed_mechs=mechanisms, allow_insecure_mechs=True, **login)


def leave(connection):
    """Skips the finalizers, in which Proton's blocking receivers print errors."""
    connection.close()
    os._exit(0)
