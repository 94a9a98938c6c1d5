import { Inject, Injectable } from '@nestjs/common';
import { ModuleRef } from '@nestjs/core';
import type { DatabaseHealth } from '../../database/message-store.js';
import { finishesWithin } from '../../timing/waiting.js';
import type { AmqpServer } from '../amqp.server.js';
import { getAmqpServerToken } from '../amqp.tokens.js';

const FIRST_CONNECT_WAIT = 1000;

/** A result in the form that `HealthCheckService.check` of @nestjs/terminus takes. */
export type AmqpHealthResult = Record<
  string,
  { status: 'up' | 'down'; connection: string; message?: string; detached?: string[]; database?: DatabaseHealth }
>;

/** Reports a connection of AmqpModule as up only while it is open, every consumer's link is attached, and none has stalled. */
@Injectable()
export class AmqpHealthIndicator {
  constructor(@Inject(ModuleRef) private readonly moduleRef: ModuleRef) {}

  /** `key` names the result, and `name` the connection. */
  async isHealthy(key = 'amqp', name?: string): Promise<AmqpHealthResult> {
    const server = this.moduleRef.get<AmqpServer>(getAmqpServerToken(name), { strict: false });
    const { runtime } = server;
    // An application that only emits connects on first use, and would otherwise never become ready.
    if (!runtime.current?.hasConnected) {
      await finishesWithin((async () => runtime.connection.whenUp())(), { timeout: FIRST_CONNECT_WAIT });
    }
    const { ready, connection, error, blocked, consumers, database } = server.health();
    if (ready)
      return {
        [key]: { status: 'up', connection, ...(blocked && { message: blocked }), ...(database && { database }) },
      };
    const detached = Object.keys(consumers).filter((pattern) => consumers[pattern].state !== 'open');
    const message =
      error ??
      blocked ??
      Object.values(consumers).find((consumer) => consumer.error)?.error ??
      'The server is not listening';
    return { [key]: { status: 'down', connection, message, detached, ...(database && { database }) } };
  }
}
