"""read_vector.py FILE: prints the values in a file of encoded AMQP, each as [type, value]."""
import sys

from common import say
from proton import Data


def children(data):
    data.enter()
    items = []
    while data.next():
        items.append(read(data))
    data.exit()
    return items


def read(data):
    name = Data.type_names[data.type()]
    if name == 'array':
        is_described = data.get_array()[1]
        items = children(data)
        return [name, [['described', [items[0], item]] for item in items[1:]] if is_described else items]
    if name in ('list', 'map', 'described'):
        return [name, children(data)]
    value = data.get_object()
    if name == 'binary':
        return [name, bytes(value).hex()]
    return ['boolean' if name == 'bool' else name, str(int(value)) if name in ('long', 'ulong') else value]


encoded = open(sys.argv[1], 'rb').read()
while encoded:
    data = Data()
    encoded = encoded[data.decode(encoded):]
    data.rewind()
    data.next()
    say(read(data))
