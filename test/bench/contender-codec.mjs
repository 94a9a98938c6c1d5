import { decodeMessage, encodeMessage } from 'nestjs-amqp10/engine';
import rhea from 'rhea';
import { job, meter, ORDER, runJob } from './measure.mjs';

const body = Buffer.from(JSON.stringify(ORDER));
const properties = { tenant: 'acme-europe', attempt: 3, urgent: true };
/** Ids differ from message to message, as they do in use. */
const ids = Array.from({ length: 1024 }, () => crypto.randomUUID().toUpperCase());
const ours = (id) =>
  encodeMessage({
    durable: true,
    messageId: id,
    subject: 'orders.created',
    replyTo: '/queues/replies',
    contentType: 'application/json',
    applicationProperties: properties,
    body,
  });
const sumOf = ({ tenant, attempt, urgent }) => tenant.length + attempt + urgent;

const codecs = {
  ours: {
    encode: ours,
    decode(bytes) {
      const { durable, messageId, subject, replyTo, contentType, applicationProperties, body } = decodeMessage(bytes);
      return (
        durable +
        messageId.length +
        subject.length +
        replyTo.length +
        contentType.length +
        sumOf(applicationProperties) +
        body.length
      );
    },
  },
  rhea: {
    encode: (id) =>
      rhea.message.encode({
        durable: true,
        message_id: id,
        subject: 'orders.created',
        reply_to: '/queues/replies',
        content_type: 'application/json',
        application_properties: properties,
        body: rhea.message.data_section(body),
      }),
    decode(bytes) {
      const { durable, message_id, subject, reply_to, content_type, application_properties, body } =
        rhea.message.decode(bytes);
      return (
        durable +
        message_id.length +
        subject.length +
        reply_to.length +
        content_type.length +
        sumOf(application_properties) +
        body.content.length
      );
    },
  },
};
const { encode, decode } = codecs[job.codec];

function repeat(work) {
  const { tick, result } = meter();
  for (let n = 0; n < job.warmUp + job.count; n++) {
    if (!(work(n & 1023) > body.length)) throw new Error('The codec gave a wrong result');
    tick();
  }
  return result;
}

const encoded = ids.map(ours);
await runJob({ encode: () => repeat((n) => encode(ids[n]).length), decode: () => repeat((n) => decode(encoded[n])) });
