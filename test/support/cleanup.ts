import { afterEach } from '@jest/globals';

const steps: (() => unknown)[] = [];

/** Runs after the current test, last one first. */
export function later(step: () => unknown) {
  steps.push(step);
}

afterEach(async () => {
  for (const step of steps.splice(0).reverse()) await step();
});
