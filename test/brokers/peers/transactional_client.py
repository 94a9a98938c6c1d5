"""transactional_client.py URL IN OUT: moves a message in a transaction that aborts, then in one that commits."""
import sys

from common import say
from proton import Message
from proton.handlers import MessagingHandler, TransactionHandler
from proton.reactor import Container

url, source, target = sys.argv[1:]


class Mover(MessagingHandler, TransactionHandler):
    attempt = 0

    def on_start(self, event):
        self.container = event.container
        self.connection = event.container.connect(url, reconnect=False)
        self.sender = event.container.create_sender(self.connection, target)
        self.receiver = event.container.create_receiver(self.connection, source)
        self.container.declare_transaction(self.connection, handler=self)

    def on_transaction_declared(self, event):
        self.transaction = event.transaction
        self.receiver.flow(1)

    def on_message(self, event):
        self.attempt += 1
        self.transaction.send(self.sender, Message(body=f'{event.message.body} {self.attempt}'))
        self.transaction.accept(event.delivery)
        if self.attempt == 1:
            self.transaction.abort()
        else:
            self.transaction.commit()

    def on_transaction_aborted(self, event):
        say('aborted')
        self.container.declare_transaction(self.connection, handler=self)

    def on_transaction_committed(self, event):
        say('committed')
        self.connection.close()


Container(Mover(prefetch=0, auto_accept=False)).run()
