// As much of RabbitMQ's management node as declaring and finding queues needs.
import { decodeMessage, encodeMessage } from 'nestjs-amqp10/engine';

const replyLinks = new WeakMap();

/** Serves one link of the pair. */
export function serveManagement(link, connection, queueType) {
  const { source, target, sndSettleMode, properties } = link.remote;
  link.attach({ source, target, sndSettleMode, properties });
  if (link.role === 'sender') {
    const replies = [];
    const flush = () => {
      while (replies.length > 0 && link.isSendable) link.send(replies.shift());
    };
    link.handler = { onSendable: flush };
    return replyLinks.set(link.session, (reply) => (replies.push(reply), flush()));
  }
  link.handler = {
    onDelivery(delivery) {
      const request = decodeMessage(delivery.read());
      const [subject, body = null] = answer(request, connection, queueType);
      delivery.update();
      replyLinks.get(link.session)(encodeMessage({ correlationId: request.messageId, subject, body }));
    },
  };
  link.setCredit(10_000);
}

function answer({ subject: verb, to: path, body }, connection, queueType) {
  const { broker } = connection;
  const name = broker.way.personality.queueOf(path);
  if (name === undefined) return ['204'];
  if (verb === 'PUT' && body.get('exclusive')) connection.temporaryQueue(name);
  const queue = verb === 'PUT' ? broker.declare(name) : broker.queues.get(name);
  if (!queue) return ['404'];
  const route = { 'x-dead-letter-exchange': '', 'x-dead-letter-routing-key': `${name}.dlq` };
  const type = queue.isInput ? queueType : 'classic';
  return [verb === 'PUT' ? '201' : '200', { name, type, leader: 'node', arguments: queue.way.hasRoute ? route : {} }];
}
