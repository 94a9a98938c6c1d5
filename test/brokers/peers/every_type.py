"""every_type.py URL OUT BACK: sends a message of every type to OUT, and prints those that differ when they come BACK."""
import sys
import uuid

from common import connect, leave, say
from proton import UNDESCRIBED, Array, Data, Described, Message, byte, char, decimal32, decimal64, decimal128
from proton import float32, int32, short, symbol, timestamp, ubyte, uint, ulong, ushort

SCALARS = [
    None, True, False, ubyte(255), ushort(65535), uint(0), uint(2**32 - 1), ulong(0), ulong(2**64 - 1), byte(-128),
    short(-32768), int32(-1), int32(-2**31), 1, -2**63, float32(1.5), 2.0, 0.1, decimal32(0x32800001),
    decimal64(0x31c0000000000001), decimal128(bytes(range(16))), char('😀'), timestamp(-1), timestamp(2**63 - 1),
    uuid.UUID(int=7), b'', bytes(300), 'é', 'x' * 300, symbol('s'),
]
VALUES = SCALARS + [
    [], SCALARS, {}, {symbol('a'): ubyte(1), 'b': [2.0], int32(3): {uint(4): None}},
    Array(UNDESCRIBED, Data.SHORT, 1, -2), Array(UNDESCRIBED, Data.SYMBOL, symbol('a')),
    Array(UNDESCRIBED, Data.LIST, [ubyte(1)], [symbol('a')]), Array(symbol('d'), Data.DOUBLE, 1.0),
    Described(ulong(0x99), ushort(1)), Described(symbol('d'), Described(symbol('e'), [char('c')])),
]


def shape(value):
    """A value with the types of all its parts."""
    if isinstance(value, dict):
        return [(shape(key), shape(item)) for key, item in value.items()]
    if isinstance(value, list):
        return [shape(item) for item in value]
    if isinstance(value, Described):
        return ('described', shape(value.descriptor), shape(value.value))
    if isinstance(value, Array):
        return ('array', repr(value.descriptor), value.type, [repr(item) for item in value.elements])
    return (type(value).__name__, repr(value))


def parts(message):
    fields = [message.body, message.inferred, message.properties, dict(message.annotations or {}), message.id, message.correlation_id]
    return shape(fields + [message.priority, message.group_sequence])


url, out, back = sys.argv[1:]
connection = connect(url)
sender, receiver = connection.create_sender(out), connection.create_receiver(back)
messages = [Message(id=f'v{n}', body=value) for n, value in enumerate(VALUES)]
messages.append(Message(id=ulong(1), body=b'data', inferred=True, properties={f'p{n}': value for n, value in enumerate(SCALARS)}))
messages.append(Message(id=uuid.UUID(int=1), correlation_id=b'c', body=[ubyte(1)], inferred=True, priority=7, group_sequence=3, annotations={symbol('x-a'): short(1)}))
differences = []
for message in messages:
    sender.send(message)
    echo = receiver.receive()
    receiver.accept()
    sent = Message()
    sent.decode(message.encode())
    if parts(echo) != parts(sent):
        differences.append([repr(parts(sent)), repr(parts(echo))])
say({'count': len(messages), 'differences': differences})
leave(connection)
