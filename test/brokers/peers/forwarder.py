"""forwarder.py URL FROM TO: takes one message, prints it, and sends one of its own."""
import sys

from common import connect, leave, say
from proton import Message

url, source, target = sys.argv[1:]
connection = connect(url)
receiver = connection.create_receiver(source)
message = receiver.receive()
receiver.accept()
say({'length': len(message.body), 'properties': message.properties})
connection.create_sender(target).send(Message(body=message.body.upper(), properties={'from': 'proton'}))
leave(connection)
