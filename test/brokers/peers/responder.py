"""responder.py URL ADDRESS: answers one request with an AMQP map, through the anonymous relay."""
import json
import sys

from common import connect, leave, say
from proton import Message

url, address = sys.argv[1:]
connection = connect(url)
requests = connection.create_receiver(address)
request = requests.receive()
say({'subject': request.subject, 'durable': request.durable})
answer = {'sum': sum(json.loads(bytes(request.body)))}
connection.create_sender(None).send(Message(address=request.reply_to, correlation_id=request.id, body=answer))
requests.accept()
leave(connection)
