import { AmqpError } from '../../codec/errors.js';
import type { Message } from '../../codec/message.js';
import { quoted } from '../../codec/printable.js';
import { likeMatcher } from './like.js';

/** `null` is SQL's unknown. */
type Value = string | number | boolean | null;
type Expression = (message: Message) => Value;

export type Selector = (message: Message) => boolean;

const TOKEN = /\s*('(?:[^']|'')*'|\d+\.?\d*(?:e[+-]?\d+)?|[a-z_$][\w$.]*|<>|<=|>=|[=<>()+\-*/,])/giy;
const MAX_LENGTH = 4096;
const MAX_DEPTH = 100;
const HEADERS: Record<string, (message: Message) => unknown> = {
  JMSType: (message) => message.subject,
  JMSPriority: (message) => message.priority ?? 4,
  JMSMessageID: (message) => message.messageId,
  JMSCorrelationID: (message) => message.correlationId,
  JMSXGroupID: (message) => message.groupId,
};
const COMPARISONS: Record<string, (a: Value & {}, b: Value & {}) => boolean> = {
  '=': (a, b) => a === b,
  '<>': (a, b) => a !== b,
  '<': (a, b) => a < b,
  '<=': (a, b) => a <= b,
  '>': (a, b) => a > b,
  '>=': (a, b) => a >= b,
};
const ARITHMETIC: Record<string, (a: number, b: number) => number> = {
  '+': (a, b) => a + b,
  '-': (a, b) => a - b,
  '*': (a, b) => a * b,
  '/': (a, b) => a / b,
};

const not = (value: Value): Value => (typeof value === 'boolean' ? !value : null);
const and = (a: Value, b: Value): Value =>
  a === false || b === false ? false : a === true && b === true ? true : null;
const or = (a: Value, b: Value): Value => not(and(not(a), not(b)));
const compare = (operator: string, a: Value, b: Value): Value =>
  a === null || b === null ? null : typeof a === typeof b && COMPARISONS[operator](a, b);

/** Compiles a JMS message selector over the application properties. */
export function parseSelector(text: string): Selector {
  const expression = new Parser(text).parse();
  return (message) => expression(message) === true;
}

class Parser {
  private readonly tokens: string[];
  private index = 0;
  private depth = 0;

  constructor(private readonly text: string) {
    if (text.length > MAX_LENGTH) throw this.invalid(`is longer than ${MAX_LENGTH} characters`);
    const matches = [...text.matchAll(TOKEN)];
    if (matches.map(([whole]) => whole).join('') !== text.trimEnd()) throw this.invalid();
    this.tokens = matches.map((match) => match[1]);
  }

  parse(): Expression {
    const expression = this.disjunction();
    if (this.index < this.tokens.length) throw this.invalid();
    return expression;
  }

  private invalid(problem = 'is not valid'): AmqpError {
    return new AmqpError(`The selector ${quoted(this.text)} ${problem}`, { condition: 'amqp:invalid-field' });
  }

  private nested(parse: () => Expression): Expression {
    if (++this.depth > MAX_DEPTH) throw this.invalid(`nests deeper than ${MAX_DEPTH} levels`);
    const inner = parse();
    this.depth--;
    return inner;
  }

  private take(...wanted: string[]): string | undefined {
    const token = this.tokens.at(this.index)?.toUpperCase();
    if (token === undefined || !wanted.includes(token)) return undefined;
    this.index++;
    return token;
  }

  private expect(token: string): void {
    if (!this.take(token)) throw this.invalid();
  }

  private chain(
    operators: string[],
    operand: () => Expression,
    combine: (a: Value, b: Value, operator: string) => Value,
  ): Expression {
    let result = operand();
    for (let next = this.take(...operators); next; next = this.take(...operators)) {
      const [left, right, operator] = [result, operand(), next];
      result = (message) => combine(left(message), right(message), operator);
    }
    return result;
  }

  private disjunction(): Expression {
    return this.chain(['OR'], () => this.chain(['AND'], () => this.negation(), and), or);
  }

  private negation(): Expression {
    if (!this.take('NOT')) return this.condition();
    const inner = this.nested(() => this.negation());
    return (message) => not(inner(message));
  }

  private condition(): Expression {
    const left = this.sum();
    const operator = this.take(...Object.keys(COMPARISONS));
    if (operator) {
      const right = this.sum();
      return (message) => compare(operator, left(message), right(message));
    }
    const isNullTest = this.take('IS');
    const isNegated = this.take('NOT');
    const test = isNullTest ? this.nullTest(left) : this.membership(left);
    if (!test && isNegated) throw this.invalid();
    return test && isNegated ? (message) => not(test(message)) : (test ?? left);
  }

  private nullTest(left: Expression): Expression {
    this.expect('NULL');
    return (message) => left(message) === null;
  }

  /** `left` is evaluated once, or nesting these would take exponential time. */
  private membership(left: Expression): Expression | undefined {
    if (this.take('BETWEEN')) {
      const low = this.sum();
      this.expect('AND');
      const high = this.sum();
      return (message) => {
        const value = left(message);
        return and(compare('>=', value, low(message)), compare('<=', value, high(message)));
      };
    }
    if (this.take('IN')) {
      this.expect('(');
      const choices = [this.atom()];
      while (this.take(',')) choices.push(this.atom());
      this.expect(')');
      return (message) => {
        const value = left(message);
        return choices.map((choice) => compare('=', value, choice(message))).reduce(or);
      };
    }
    if (!this.take('LIKE')) return undefined;
    const isLike = likeMatcher(this.string(), this.take('ESCAPE') && this.string());
    return (message) => {
      const value = left(message);
      return typeof value === 'string' ? isLike(value) : null;
    };
  }

  private sum(): Expression {
    const calculate = (a: Value, b: Value, operator: string): Value =>
      typeof a === 'number' && typeof b === 'number' ? ARITHMETIC[operator](a, b) : null;
    return this.chain(['+', '-'], () => this.chain(['*', '/'], () => this.atom(), calculate), calculate);
  }

  private string(): string {
    const token = this.tokens.at(this.index++);
    if (!token?.startsWith("'")) throw this.invalid();
    return token.slice(1, -1).replaceAll("''", "'");
  }

  private atom(): Expression {
    if (this.take('(')) {
      const inner = this.nested(() => this.disjunction());
      this.expect(')');
      return inner;
    }
    const sign = this.take('-') ? -1 : 1;
    const truth = this.take('TRUE', 'FALSE');
    if (truth) return () => truth === 'TRUE';
    const token = this.tokens.at(this.index) ?? '';
    if (token.startsWith("'")) {
      const text = this.string();
      return () => text;
    }
    this.index++;
    if (/^\d/.test(token)) return () => sign * Number(token);
    if (!/^[a-z_$]/i.test(token)) throw this.invalid();
    return (message) => {
      const value = Object.hasOwn(HEADERS, token) ? HEADERS[token](message) : message.applicationProperties?.[token];
      if (typeof value === 'bigint' || typeof value === 'number') return sign * Number(value);
      return typeof value === 'string' || typeof value === 'boolean' ? value : null;
    };
  }
}
