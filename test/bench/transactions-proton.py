"""transactions-proton.py URL IN OUT WARM_UP COUNT WAITS: moves messages, one transaction at a time, and prints the
milliseconds for each. If WAITS is 1, a commit waits for the outcome of its send, without which a refused send is lost.
"""
import os
import sys
import time

from proton import Message, symbol
from proton.handlers import MessagingHandler, TransactionHandler
from proton.reactor import Container, LinkOption

url, source, target = sys.argv[1:4]
warm_up, count, waits = map(int, sys.argv[4:])


class Queue(LinkOption):
    def apply(self, link):
        (link.target if link.is_sender else link.source).capabilities.put_object(symbol('queue'))


class Mover(MessagingHandler, TransactionHandler):
    def on_start(self, event):
        self.container, self.inputs, self.transaction, self.done = event.container, [], None, 0
        self.connection = event.container.connect(url, reconnect=False, allow_insecure_mechs=True)
        self.sender = event.container.create_sender(self.connection, target, options=Queue())
        event.container.create_receiver(self.connection, source, options=Queue())
        self.container.declare_transaction(self.connection, handler=self)

    def on_message(self, event):
        self.inputs.append((event.delivery, event.message.body))
        self.move()

    def on_transaction_declared(self, event):
        self.transaction = event.transaction
        self.move()

    def move(self):
        if not (self.transaction and self.inputs):
            return
        self.moving, self.transaction = self.transaction, None
        self.input, body = self.inputs.pop(0)
        self.moving.send(self.sender, Message(body=bytes(body), inferred=True, durable=True))
        if not waits:
            self.commit()

    def on_settled(self, event):
        if waits and event.link == self.sender:
            self.commit()

    def commit(self):
        self.moving.accept(self.input)
        self.moving.commit()

    def on_transaction_committed(self, event):
        self.done += 1
        if self.done == warm_up:
            self.start = time.perf_counter()
        if self.done == warm_up + count:
            print((time.perf_counter() - self.start) * 1000 / count, flush=True)
            os._exit(0)
        self.container.declare_transaction(self.connection, handler=self)

    def on_transaction_commit_failed(self, event):
        os._exit(1)


Container(Mover(prefetch=10, auto_accept=False)).run()
