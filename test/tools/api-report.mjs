// Describes the public API from the built declarations. `npm run api` writes it to test/package/api-report.txt.
import { readFileSync, writeFileSync } from 'node:fs';
import ts from 'typescript';

export const REPORT_PATH = 'test/package/api-report.txt';

export function describeApi() {
  const { exports } = JSON.parse(readFileSync('package.json', 'utf8'));
  const entries = Object.entries(exports).flatMap(([name, target]) =>
    target.import ? [[name, target.import.types]] : [],
  );
  const program = ts.createProgram(
    entries.map(([, path]) => path),
    { module: ts.ModuleKind.NodeNext, skipLibCheck: true, types: ['node'] },
  );
  const checker = program.getTypeChecker();
  const printer = ts.createPrinter({ removeComments: true });
  const resolve = (symbol) => (symbol.flags & ts.SymbolFlags.Alias ? checker.getAliasedSymbol(symbol) : symbol);
  const reached = new Map();

  /** Takes in a declaration of ours, and all of ours that it mentions. */
  function reach(symbol) {
    for (const declaration of resolve(symbol).declarations ?? []) {
      const file = declaration.getSourceFile();
      const statement = ts.isVariableDeclaration(declaration) ? declaration.parent.parent : declaration;
      if (statement.parent !== file || file.fileName.includes('node_modules') || reached.has(statement)) continue;
      const text = printer.printNode(ts.EmitHint.Unspecified, statement, file);
      reached.set(
        statement,
        `${resolve(symbol).name}\0${text.replace(/^(export )?(declare )?/, '').replace(/^ +(private (?!constructor)|#private).*\n/gm, '')}`,
      );
      const visit = (node) => {
        const mentioned = ts.isIdentifier(node) && checker.getSymbolAtLocation(node);
        if (mentioned) reach(mentioned);
        ts.forEachChild(node, visit);
      };
      visit(statement);
    }
  }

  const undocumented = new Set();
  const lists = entries.map(([name, path]) => {
    const symbols = checker.getExportsOfModule(checker.getSymbolAtLocation(program.getSourceFile(path)));
    for (const symbol of symbols) {
      reach(symbol);
      if (resolve(symbol).getDocumentationComment(checker).length === 0) undocumented.add(symbol.name);
    }
    const label = (symbol) =>
      symbol.declarations.some(ts.isTypeOnlyExportDeclaration) ? `type ${symbol.name}` : symbol.name;
    return `nestjs-amqp10${name.slice(1)} exports:\n${symbols
      .map((symbol) => `  ${label(symbol)}\n`)
      .sort()
      .join('')}`;
  });
  const declarations = [...reached.values()].sort().map((entry) => `${entry.split('\0')[1]}\n`);
  return { report: [...lists, ...declarations].join('\n'), undocumented: [...undocumented] };
}

if (process.argv[1]?.endsWith('api-report.mjs')) writeFileSync(REPORT_PATH, describeApi().report);
