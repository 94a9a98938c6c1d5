import { Injectable } from '@nestjs/common';
import type { AmqpErrorEvent, AmqpErrorHook } from 'nestjs-amqp10';

@Injectable()
export class AlertHook implements AmqpErrorHook {
  onError({ scope, pattern, error, action }: AmqpErrorEvent): void {
    console.log(`  hook:    ${pattern ?? scope} failed with "${(error as Error).message}" -> ${action}`);
  }
}
