"""caller.py URL ADDRESS REPLY_ADDRESS: sends a request as a text message, and prints the replies."""
import sys
import uuid

from common import connect, leave, say
from proton import Message

url, address, reply_to = sys.argv[1:]
connection = connect(url)
replies = connection.create_receiver(reply_to)
request = Message(id=uuid.uuid4(), reply_to=reply_to, body='{"count": 2}')
connection.create_sender(address).send(request)
more = True
while more:
    reply = replies.receive()
    replies.accept()
    more = (reply.properties or {}).get('reply-more', False)
    say({'correlated': reply.correlation_id == request.id, 'type': reply.content_type, 'body': bytes(reply.body).decode()})
leave(connection)
