import { expect, test } from '@jest/globals';
import { TransactionController, TransactionManager } from '../../lib/engine/index.js';
import { enginePair } from '../support/engines.js';

function setUp(refusal?) {
  const { server, pump, newSession } = enginePair();
  const calls: string[] = [];
  const session = newSession();
  pump();
  let count = 0;
  const resource = {
    declare: () => refusal ?? Buffer.from(`t${++count}`),
    commit: (id) => void calls.push(`commit ${id}`),
    rollback: (id) => void calls.push(`rollback ${id}`),
  };
  server.connection.sessions[0].handler.onCoordinator = (link) => new TransactionManager(link, resource, ['x:cap']);
  const controller = new TransactionController(session.sender('control'));
  controller.link.attach(TransactionController.attachFields());
  return { controller, pump, calls };
}

test('commands wait for credit, the active list follows them, and a closed link rolls back the rest', () => {
  const { controller, pump, calls } = setUp();
  const [first, second, third] = [0, 1, 2].map(() => controller.declare(() => {}));
  expect(controller.hasCapacity).toBe(false);
  pump();
  expect([controller.hasCapacity, controller.capabilities, controller.transactions]).toEqual([
    true,
    ['x:cap'],
    [first, second, third],
  ]);
  controller.discharge(first, 'commit', () => {});
  controller.discharge(second, 'rollback', () => {});
  pump();
  expect(controller.transactions).toEqual([third]);
  expect(() => controller.discharge(first, 'commit', () => {})).toThrow('committed');
  controller.link.close();
  pump();
  expect([calls, [first, second, third].map(({ state }) => state)]).toEqual([
    ['commit t1', 'rollback t2', 'rollback t3'],
    ['committed', 'rolled-back', 'failed'],
  ]);
});

test('a refused declare fails with its condition', () => {
  const { controller, pump } = setUp({ condition: 'amqp:resource-limit-exceeded' });
  const results: unknown[] = [];
  controller.declare((transaction) => results.push(transaction));
  pump();
  expect([results, controller.transactions]).toEqual([
    [{ state: 'failed', error: { condition: 'amqp:resource-limit-exceeded' } }],
    [],
  ]);
});
