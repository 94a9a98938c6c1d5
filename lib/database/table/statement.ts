/** SQL with its parameters apart. All of them are text, which every library passes on unchanged. */
export class Statement {
  constructor(
    /** One more than there are parameters. */
    private readonly texts: readonly string[],
    readonly parameters: readonly string[] = [],
  ) {}

  /** Joins statements and parameters, with a text before each and one at the end. */
  static compose(between: readonly string[], parts: readonly (Statement | string | number)[]): Statement {
    const texts = [between[0]];
    const parameters: string[] = [];
    for (const [index, part] of parts.entries()) {
      const inner = part instanceof Statement ? part : new Statement(['', ''], [String(part)]);
      texts[texts.length - 1] += inner.texts[0];
      for (const [position, parameter] of inner.parameters.entries()) {
        parameters.push(parameter);
        texts.push(inner.texts[position + 1]);
      }
      texts[texts.length - 1] += between[index + 1];
    }
    return new Statement(texts, parameters);
  }

  /** `placeholder` gets each parameter's position, from 1. */
  toText(placeholder: (position: number) => string): string {
    return this.texts.reduce((all, text, position) => all + placeholder(position) + text);
  }
}

/** A template in which a string or a number becomes a parameter, and another statement becomes part of the text. */
export function sql(texts: TemplateStringsArray, ...parts: (Statement | string | number)[]): Statement {
  return Statement.compose(texts, parts);
}

/** Text that is SQL already. It must never come from a message. */
export const raw = (text: string | number): Statement => new Statement([String(text)]);

export function commaSeparated(parts: readonly Statement[]): Statement {
  return Statement.compose(['', ...parts.map((_, index) => (index < parts.length - 1 ? ', ' : ''))], parts);
}
