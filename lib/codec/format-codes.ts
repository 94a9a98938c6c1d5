/** The first byte of each encoding (AMQP 1.0, part 1.6). The high four bits give its width. */
export const enum Code {
  described = 0x00,
  null = 0x40,
  true = 0x41,
  false = 0x42,
  uint0 = 0x43,
  ulong0 = 0x44,
  list0 = 0x45,
  ubyte = 0x50,
  byte = 0x51,
  smallUint = 0x52,
  smallUlong = 0x53,
  smallInt = 0x54,
  smallLong = 0x55,
  boolean = 0x56,
  ushort = 0x60,
  short = 0x61,
  uint = 0x70,
  int = 0x71,
  float = 0x72,
  char = 0x73,
  decimal32 = 0x74,
  ulong = 0x80,
  long = 0x81,
  double = 0x82,
  timestamp = 0x83,
  decimal64 = 0x84,
  decimal128 = 0x94,
  uuid = 0x98,
  binary8 = 0xa0,
  string8 = 0xa1,
  symbol8 = 0xa3,
  binary32 = 0xb0,
  string32 = 0xb1,
  symbol32 = 0xb3,
  list8 = 0xc0,
  map8 = 0xc1,
  list32 = 0xd0,
  map32 = 0xd1,
  array8 = 0xe0,
  array32 = 0xf0,
}

/** The name of a primitive AMQP type. */
export type AmqpType =
  | 'null'
  | 'boolean'
  | 'ubyte'
  | 'ushort'
  | 'uint'
  | 'ulong'
  | 'byte'
  | 'short'
  | 'int'
  | 'long'
  | 'float'
  | 'double'
  | 'decimal32'
  | 'decimal64'
  | 'decimal128'
  | 'char'
  | 'timestamp'
  | 'uuid'
  | 'binary'
  | 'string'
  | 'symbol'
  | 'list'
  | 'map'
  | 'array';

/** Every encoding of each type. The first one can hold any value of the type. */
const ENCODINGS: Record<AmqpType, Code[]> = {
  null: [Code.null],
  boolean: [Code.boolean, Code.true, Code.false],
  ubyte: [Code.ubyte],
  ushort: [Code.ushort],
  uint: [Code.uint, Code.smallUint, Code.uint0],
  ulong: [Code.ulong, Code.smallUlong, Code.ulong0],
  byte: [Code.byte],
  short: [Code.short],
  int: [Code.int, Code.smallInt],
  long: [Code.long, Code.smallLong],
  float: [Code.float],
  double: [Code.double],
  decimal32: [Code.decimal32],
  decimal64: [Code.decimal64],
  decimal128: [Code.decimal128],
  char: [Code.char],
  timestamp: [Code.timestamp],
  uuid: [Code.uuid],
  binary: [Code.binary32, Code.binary8],
  string: [Code.string32, Code.string8],
  symbol: [Code.symbol32, Code.symbol8],
  list: [Code.list32, Code.list8, Code.list0],
  map: [Code.map32, Code.map8],
  array: [Code.array32, Code.array8],
};

export const TYPE_OF_CODE = new Array<AmqpType | undefined>(256).fill(undefined);
for (const [type, codes] of Object.entries(ENCODINGS)) {
  for (const code of codes) TYPE_OF_CODE[code] = type as AmqpType;
}

export function widestCodeOf(type: AmqpType): number {
  return ENCODINGS[type][0];
}

/** How deep lists, maps, arrays and described values may nest. */
export const MAX_DEPTH = 100;
