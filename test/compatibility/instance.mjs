// One instance of a service, on whichever version of the package its folder holds. Its parent steers it.
import 'reflect-metadata';
import { NestFactory } from '@nestjs/core';
import { EventPattern, MessagePattern, RpcException } from '@nestjs/microservices';
import { AmqpClientProxy, AmqpModule, AmqpRecord, Retry } from 'nestjs-amqp10';
import { lastValueFrom, of, toArray } from 'rxjs';
import { controllerOf, moduleOf } from '../support/plain-nest.mjs';

const { version, events = [], requests = [], fails = false, retry, options } = JSON.parse(process.argv[2]);

function onEvent(data, context) {
  const { messageId, applicationProperties, groupId } = context.getMessage();
  const seen = { data, pattern: context.getPattern(), attempt: context.getAttempt(), at: Date.now() };
  process.send({ handled: { ...seen, messageId, applicationProperties, groupId } });
  if (fails) throw new Error('This instance fails every event');
}

function onRequest({ values, error }) {
  if (error) throw new RpcException(error);
  return of(...values.map((value) => ({ value, by: version })));
}

const root = moduleOf({
  imports: [AmqpModule.forRoot({ url: process.env.AMQP_URL, errorHooks: [{ onError() {} }], ...options })],
  controllers: [
    ...events.map((pattern) => controllerOf(onEvent, EventPattern(pattern), Retry(retry))),
    ...requests.map((pattern) => controllerOf(onRequest, MessagePattern(pattern))),
  ],
});
const app = await NestFactory.createMicroservice(root, { ...AmqpModule.microservice(), logger: false });
await (events.length + requests.length > 0 ? app.listen() : app.init());
const client = app.get(AmqpClientProxy);

const commands = {
  emit: (pattern, data, fields) => lastValueFrom(client.emit(pattern, new AmqpRecord(data, fields))),
  send: (pattern, data) => lastValueFrom(client.send(pattern, data).pipe(toArray())),
  redrive: (pattern) => client.redriveDeadLetters(pattern, { limit: 1, wait: 10_000 }),
};
process.on('message', ({ id, command, args }) => {
  if (command === 'stop') return void app.close().then(() => process.disconnect());
  commands[command](...args).then(
    (result) => process.send({ id, result }),
    (error) => process.send({ id, error }),
  );
});
process.send({ id: 'start' });
