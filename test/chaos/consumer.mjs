// Prints the number of each message before it is accepted. Writes to a pipe are synchronous, so kill -9 loses none.
import 'reflect-metadata';
import { writeSync } from 'node:fs';
import { NestFactory } from '@nestjs/core';
import { EventPattern } from '@nestjs/microservices';
import { AmqpModule } from 'nestjs-amqp10';
import { controllerOf, moduleOf } from '../support/plain-nest.mjs';

const { queue, ...options } = JSON.parse(process.argv[2]);
const handler = controllerOf(({ n }) => void writeSync(1, `${n}\n`), EventPattern(queue));
const root = moduleOf({ imports: [AmqpModule.forRoot(options)], controllers: [handler] });
const app = await NestFactory.createMicroservice(root, { ...AmqpModule.microservice(), logger: false });
await app.listen();
process.stdin.on('end', () => app.close()).resume();
