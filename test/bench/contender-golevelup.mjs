// @golevelup/nestjs-rabbitmq. Its publish resolves on the broker's confirm, and it acknowledges after the handler.
import 'reflect-metadata';
import { AmqpConnection, RabbitMQModule, RabbitSubscribe } from '@golevelup/nestjs-rabbitmq';
import { Injectable } from '@nestjs/common';
import { NestFactory } from '@nestjs/core';
import { moduleOf } from '../support/plain-nest.mjs';
import { check, drive, job, meter, ORDER, runJob } from './measure.mjs';

async function start(providers) {
  const rabbit = RabbitMQModule.forRoot({
    uri: job.url,
    connectionManagerOptions: { connectionOptions: { noDelay: true } },
    ...(!job.withDefaults && { prefetchCount: job.inFlight }),
  });
  return NestFactory.createApplicationContext(moduleOf({ imports: [rabbit], providers }), { logger: ['error'] });
}

await runJob({
  async send() {
    const connection = (await start([])).get(AmqpConnection);
    return drive((done) => connection.publish('', job.queue, ORDER, { persistent: job.durable }).then(done));
  },
  async receive() {
    const { tick, result } = meter();
    class Orders {
      handle(order) {
        check(order);
        tick();
      }
    }
    const handle = Object.getOwnPropertyDescriptor(Orders.prototype, 'handle');
    RabbitSubscribe({ queue: job.queue, createQueueIfNotExists: false })(Orders.prototype, 'handle', handle);
    Injectable()(Orders);
    await start([Orders]);
    return result;
  },
});
