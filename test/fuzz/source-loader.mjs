// Loads lib/ from its TypeScript, since the built package does not export every parser.
import { readFileSync } from 'node:fs';
import { transformSync } from '@swc/core';

const jsc = { target: 'es2022', parser: { syntax: 'typescript' }, transform: { useDefineForClassFields: false } };
const LIB = new URL('../../lib/', import.meta.url).href;

export function resolve(specifier, context, next) {
  const url = specifier.startsWith('.') ? new URL(specifier, context.parentURL).href : '';
  return url.startsWith(LIB) ? { url: url.replace(/\.js$/, '.ts'), shortCircuit: true } : next(specifier, context);
}

export function load(url, context, next) {
  if (!url.startsWith(LIB)) return next(url, context);
  const { code } = transformSync(readFileSync(new URL(url), 'utf8'), { jsc });
  return { format: 'module', source: code, shortCircuit: true };
}
