import { deepStrictEqual as same, ok, throws } from 'node:assert';
import { connect } from 'nestjs-amqp10/client';
import {
  amqp,
  amqpTypeOf,
  DecodeError,
  decodeMessage,
  decodeValues,
  describeFrame,
  encodeBatches,
  encodedSizeOf,
  encodeMessage,
  encodeValues,
  Engine,
  FrameReader,
  scanMap,
  unpackBatch,
  type FrameHandler,
  type Message,
} from 'nestjs-amqp10/engine';
import { ScriptedPeer } from 'nestjs-amqp10/testing';

class Transcript implements FrameHandler {
  readonly lines: string[] = [];
  onHeader: FrameHandler['onHeader'] = (protocol) => this.lines.push(protocol);
  onFrame: FrameHandler['onFrame'] = (channel, body) => this.lines.push(describeFrame({ channel, body }));
}

export async function useEngine() {
  const values = decodeValues(encodeValues([amqp.symbol('a'), amqp.decimal64('19.99'), 5n]));
  same([values.map(String), amqpTypeOf(values, 0)], [['a', '19.99', '5'], 'symbol']);
  same(scanMap(encodeValues([amqp.map({ a: 1, b: 2 })]), ['b']), { b: 2 });
  throws(() => decodeValues(Buffer.of(0xff)), DecodeError);
  const message: Message = { subject: 'a', body: 'text' };
  same(encodeMessage(message).length, encodedSizeOf(message));
  same(unpackBatch(decodeMessage(encodeBatches([message, message], 1000)[0])), [message, message]);

  const engine = new Engine({ role: 'client', maxFrameSize: 4096 });
  engine.start();
  engine.connection.open({ containerId: 'shop' });
  const transcript = new Transcript();
  new FrameReader(transcript).push(engine.takeOutput()!);
  ok(transcript.lines[1].startsWith('[0] open containerId="shop"'));

  const peer = await ScriptedPeer.start();
  const connecting = connect({ url: peer.url, containerId: 'shop' });
  const script = await peer.accept();
  same((await script.handshake()).containerId, 'shop');
  await (await connecting).close({ timeout: 0 });
  await peer.stop();
}
