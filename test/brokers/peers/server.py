"""server.py PORT: prints what a client sends, and answers as a coordinator would. It keeps nothing: it is no broker.

A receiver gets what its address names: `drain` two messages, `second` one to settle in two steps, and `stream` an
aborted delivery and then one in pieces.
"""
import itertools
import sys

from common import say
from proton import Delivery, Described, Message, Terminus, ulong
from proton.handlers import MessagingHandler
from proton.reactor import Container

DECLARE, DECLARED, TRANSACTIONAL_STATE = 0x31, 0x33, 0x34
ids = itertools.count(1)


class Server(MessagingHandler):
    def on_start(self, event):
        self.served = set()
        event.container.listen(f'127.0.0.1:{sys.argv[1]}')
        say('ready')

    def on_link_opening(self, event):
        event.link.source.copy(event.link.remote_source)
        event.link.target.copy(event.link.remote_target)
        event.link.rcv_settle_mode = event.link.remote_rcv_settle_mode

    def on_message(self, event):
        delivery, body = event.delivery, event.message.body
        if event.link.remote_target.type == Terminus.COORDINATOR:
            if body.descriptor == DECLARE:
                delivery.local.data = [b'tx%d' % next(ids)]
                delivery.update(DECLARED)
            else:
                say({'discharge': body.value[0].decode(), 'fail': body.value[1]})
                delivery.update(Delivery.ACCEPTED)
        elif int(delivery.remote_state) == TRANSACTIONAL_STATE:
            say({'in': delivery.remote.data[0].decode(), 'body': body})
            delivery.local.data = [delivery.remote.data[0], Described(ulong(0x24), [])]
            delivery.update(TRANSACTIONAL_STATE)
        else:
            say({'length': len(body)})
            delivery.update(Delivery.ACCEPTED)
        delivery.settle()

    def on_aborted(self, event):
        say('aborted')

    def on_sendable(self, event):
        link, address = event.link, event.link.source.address
        if link.name in self.served:
            return
        self.served.add(link.name)
        if address == 'stream':
            self.pieces = self.stream(link)
            self.on_timer_task(event)
            return
        for n in range(2 if address == 'drain' else 1):
            link.send(Message(body=n))
        link.drained()

    def stream(self, link):
        """Each step lets the transport write what there is, so the frames leave one by one."""
        encoded = Message(body=bytes(300_000), inferred=True).encode()
        aborted = link.delivery('aborted')
        link.stream(encoded[:1000])
        yield
        aborted.abort()
        link.delivery('whole')
        for start in range(0, len(encoded), 100_000):
            link.stream(encoded[start:start + 100_000])
            yield
        link.advance()

    def on_timer_task(self, event):
        if next(self.pieces, 'done') is None:
            container.schedule(0.01, self)

    def on_accepted(self, event):
        say({'accepted': event.link.source.address, 'settled by the receiver': event.delivery.settled})
        event.delivery.settle()


container = Container(Server(auto_accept=False))
container.run()
