import type { Frame } from '../frames/performatives.js';
import { IllegalStateError } from './errors.js';

/** Sees frames pass. Call `next` with the frame or a changed one, several times to add frames, or not at all to drop. */
export interface PipelineHandler {
  onRead?(frame: Frame, next: (frame: Frame) => void): void;
  onWrite?(frame: Frame, next: (frame: Frame) => void): void;
}

/** Named handlers between the wire and the endpoints. The first is nearest to the wire. */
export class Pipeline {
  private entries: readonly { name: string; handler: PipelineHandler }[] = [];

  get isEmpty(): boolean {
    return this.entries.length === 0;
  }

  get names(): string[] {
    return this.entries.map(({ name }) => name);
  }

  /** Adds a handler before the others. Throws IllegalStateError if the name is taken. */
  addFirst(name: string, handler: PipelineHandler): this {
    return this.insert(0, name, handler);
  }

  /** Adds a handler after the others. Throws IllegalStateError if the name is taken. */
  addLast(name: string, handler: PipelineHandler): this {
    return this.insert(this.entries.length, name, handler);
  }

  /** The handler of that name, if there is one. */
  find(name: string): PipelineHandler | undefined {
    return this.entries.find((entry) => entry.name === name)?.handler;
  }

  /** Removes the handler of that name, if there is one. */
  remove(name: string): this {
    this.entries = this.entries.filter((entry) => entry.name !== name);
    return this;
  }

  /** @internal */
  pass(direction: keyof PipelineHandler, frame: Frame, last: (frame: Frame) => void): void {
    const entries = direction === 'onRead' ? this.entries : this.entries.toReversed();
    const visit = (index: number, current: Frame): void => {
      if (index === entries.length) return last(current);
      const { handler } = entries[index];
      if (handler[direction]) handler[direction](current, (changed) => visit(index + 1, changed));
      else visit(index + 1, current);
    };
    visit(0, frame);
  }

  private insert(index: number, name: string, handler: PipelineHandler): this {
    if (this.find(name)) throw new IllegalStateError(`The pipeline already has a handler named ${name}`);
    this.entries = this.entries.toSpliced(index, 0, { name, handler });
    return this;
  }
}
