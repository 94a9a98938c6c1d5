import { brand } from './brand.js';
import { EncodeError } from './errors.js';

/** IEEE 754-2008 decimal formats, in the binary integer encoding that AMQP uses. */
const FORMATS = {
  32: { exponentBits: 8n, bias: 101, digits: 7 },
  64: { exponentBits: 10n, bias: 398, digits: 16 },
  128: { exponentBits: 14n, bias: 6176, digits: 34 },
};
const INFINITY = 0b11110n;
const NOT_A_NUMBER = 0b11111n;
const DECIMAL_TEXT = /^(\d+)(?:\.(\d*))?(?:e([+-]?\d+))?$/i;

const lowBits = (value: bigint, count: bigint): bigint => value & ((1n << count) - 1n);

/** An AMQP decimal32, decimal64 or decimal128. It keeps its bytes, and converts to and from text without rounding. */
export class Decimal {
  readonly bits: 32 | 64 | 128;
  readonly bytes: Buffer;

  constructor(bytes: Uint8Array) {
    const bits = bytes.length * 8;
    if (bits !== 32 && bits !== 64 && bits !== 128) throw new EncodeError('A decimal is 4, 8 or 16 bytes');
    this.bits = bits;
    this.bytes = Buffer.from(bytes);
  }

  /** Reads text such as `19.99` or `-1e3`. Throws if the format cannot hold it exactly. */
  static parse(text: string, bits: 32 | 64 | 128): Decimal {
    const sign = text.startsWith('-') ? 1n << BigInt(bits - 1) : 0n;
    const word = sign | encodeMagnitude(text.replace(/^[+-]/, ''), bits);
    return new Decimal(Buffer.from(word.toString(16).padStart(bits / 4, '0'), 'hex'));
  }

  toString(): string {
    const { exponentBits, bias, digits } = FORMATS[this.bits];
    const width = BigInt(this.bits);
    const word = BigInt(`0x${this.bytes.toString('hex')}`);
    const sign = word >> (width - 1n) ? '-' : '';
    const combination = lowBits(word >> (width - 6n), 5n);
    if (combination === NOT_A_NUMBER) return 'NaN';
    if (combination === INFINITY) return `${sign}Infinity`;

    const isLarge = combination >> 3n === 0b11n;
    const coefficientBits = width - exponentBits - (isLarge ? 3n : 1n);
    const coefficient = String(lowBits(word, coefficientBits) | (isLarge ? 0b100n << coefficientBits : 0n));
    const exponent = Number(lowBits(word >> coefficientBits, exponentBits)) - bias;
    // The standard reads a coefficient with too many digits as zero.
    return sign + format(coefficient.length > digits ? '0' : coefficient, exponent);
  }

  toJSON(): string {
    return this.toString();
  }
}
brand(Decimal, 'Decimal');

function format(coefficient: string, exponent: number): string {
  if (exponent === 0) return coefficient;
  if (exponent > 0 || exponent < -40) return `${coefficient}e${exponent}`;
  const padded = coefficient.padStart(1 - exponent, '0');
  return `${padded.slice(0, exponent)}.${padded.slice(exponent)}`;
}

function encodeMagnitude(text: string, bits: 32 | 64 | 128): bigint {
  const { exponentBits, bias, digits } = FORMATS[bits];
  const width = BigInt(bits);
  if (text === 'NaN') return NOT_A_NUMBER << (width - 6n);
  if (text === 'Infinity') return INFINITY << (width - 6n);
  const match = DECIMAL_TEXT.exec(text);
  if (!match) throw new EncodeError(`"${text}" is not a decimal number`);
  const [, whole, fraction = '', power = '0'] = match;
  const coefficient = BigInt(whole + fraction);
  const exponent = Number(power) - fraction.length + bias;
  if (String(coefficient).length > digits || exponent < 0 || exponent >= 3 << Number(exponentBits - 2n)) {
    throw new EncodeError(`A decimal${bits} cannot hold ${text} exactly: it has ${digits} digits`);
  }
  const coefficientBits = width - exponentBits - 1n;
  if (coefficient >> coefficientBits === 0n) return (BigInt(exponent) << coefficientBits) | coefficient;
  const shorter = coefficientBits - 2n;
  return (0b11n << (width - 3n)) | (BigInt(exponent) << shorter) | lowBits(coefficient, shorter);
}
