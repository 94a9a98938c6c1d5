import { DecodeError, EncodeError } from '../codec/errors.js';
import { Code, TYPE_OF_CODE } from '../codec/format-codes.js';
import { markAsArray } from '../codec/typing.js';
import { unexpectedCode, type ValueReader } from '../codec/value-reader.js';
import type { ValueWriter } from '../codec/value-writer.js';
import { SCHEMA_BY_DESCRIPTOR, SCHEMA_BY_KIND, type FieldType, type Schema } from './schemas.js';

const isNested = (type: FieldType): type is readonly string[] => Array.isArray(type);

/** Writes any composite by its schema. */
export function writeComposite(writer: ValueWriter, kind: string, value: object): void {
  const schema = SCHEMA_BY_KIND.get(kind);
  if (!schema) throw new EncodeError(`There is no AMQP composite type named ${kind}`);
  const values = schema.fields.map(({ name, mandatory }) => {
    const field = (value as Record<string, unknown>)[name] ?? undefined;
    if (field === undefined && mandatory) throw new EncodeError(`${kind} needs its field ${name}`);
    return field;
  });
  const count = values.findLastIndex((field) => field !== undefined) + 1;
  writer.descriptor(schema.code);
  const mark = writer.beginCompound();
  for (let index = 0; index < count; index++) writeField(writer, schema.fields[index].type, values[index]);
  writer.endCompound(Code.list8, mark, count);
}

export function writeField(writer: ValueWriter, type: FieldType, value: unknown): void {
  if (value === undefined) {
    writer.uint8(Code.null);
  } else if (isNested(type)) {
    writeComposite(writer, (value as { kind?: string }).kind ?? type[0], value as object);
  } else if (typeof type === 'object') {
    const index = type.names.indexOf(value as string);
    if (index < 0) throw new EncodeError(`Expected one of ${type.names.join(', ')}`);
    writer.typed(type.type, type.type === 'boolean' ? index === 1 : index);
  } else if (type === 'symbols') {
    writer.value(markAsArray([value].flat(), { element: 'symbol', descriptors: [] }));
  } else if (type === 'fields') {
    writer.map(value as object, 'symbol');
  } else {
    writer.typed(type, value);
  }
}

/** Reads the descriptor of a composite, after its leading zero. */
export function readSchema(reader: ValueReader): Schema {
  const schema = SCHEMA_BY_DESCRIPTOR.get(reader.descriptor());
  if (!schema) throw new DecodeError('A frame holds a described type that AMQP 1.0 does not define there');
  return schema;
}

/** Reads the fields of any composite. Absent fields get their defaults, and fields of later versions are skipped. */
export function readComposite(reader: ValueReader, { kind, fields }: Schema): object {
  const value: Record<string, unknown> = kind === 'error' ? {} : { kind };
  const count = reader.openCompound(reader.uint8(), 'list');
  const end = reader.compoundEnd;
  for (const [index, field] of fields.entries()) {
    const read = index < count ? readField(reader, field.type) : undefined;
    if (read === undefined && field.mandatory) throw missingField(kind, field.name);
    if ((read ?? field.default) !== undefined) value[field.name] = read ?? field.default;
  }
  reader.closeCompound(end);
  return value;
}

export function missingField(kind: string, name: string): DecodeError {
  return new DecodeError(`The mandatory field ${name} of ${kind} is missing`, { condition: 'amqp:invalid-field' });
}

export function readField(reader: ValueReader, type: FieldType): unknown {
  const code = reader.uint8();
  if (code === Code.null) return undefined;
  if (isNested(type)) {
    if (code !== Code.described) throw unexpectedCode(code, type.join(' or '));
    const schema = readSchema(reader);
    if (!type.includes(schema.kind)) throw new DecodeError(`Expected ${type.join(' or ')}, found ${schema.kind}`);
    return readComposite(reader, schema);
  }
  if (typeof type === 'object') {
    if (TYPE_OF_CODE[code] !== type.type) throw unexpectedCode(code, type.type);
    const name = type.names.at(Number(reader.valueAfter(code)));
    if (name === undefined) throw new DecodeError(`Expected one of ${type.names.join(', ')}`);
    return name;
  }
  if (type === 'fields') return reader.recordAfter(code, 'symbol');
  if (type === 'string' || type === 'symbol') return reader.nameAfter(code);
  if (type === 'symbols') {
    const names = [reader.valueAfter(code)].flat();
    if (!names.every((name) => typeof name === 'string')) throw unexpectedCode(code, 'symbols');
    return names;
  }
  if (TYPE_OF_CODE[code] !== type) throw unexpectedCode(code, type);
  return reader.valueAfter(code);
}
