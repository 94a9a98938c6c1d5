import type { BatchObservableCallback, Meter } from '@opentelemetry/api';
import type { DatabaseHealth } from '../../database/message-store.js';

/** Reports the rows that wait in the table. The semantic conventions have no names for them. Returns how to stop. */
export function observeDatabase(meter: Meter, connection: string, read: () => DatabaseHealth): () => void {
  const gauges = [
    meter.createObservableGauge('amqp.database.unsent', { unit: '{row}' }),
    meter.createObservableGauge('amqp.database.unsent.age', { unit: 's' }),
    meter.createObservableGauge('amqp.database.set_aside', { unit: '{row}' }),
  ];
  const observe: BatchObservableCallback = (result) => {
    const { unsent, oldestUnsentAge, setAside } = read();
    for (const [index, value] of [unsent, oldestUnsentAge / 1000, setAside].entries())
      result.observe(gauges[index], value, { 'amqp.connection': connection });
  };
  meter.addBatchObservableCallback(observe, gauges);
  return () => meter.removeBatchObservableCallback(observe, gauges);
}
