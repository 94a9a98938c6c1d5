// Compares two API reports. Each released declaration becomes code that uses it, compiled against today's declarations.
import { resolve } from 'node:path';
import ts from 'typescript';

const FILE = resolve('test/compatibility/released-uses.ts');
const IMPORTS = `
  import type { Duplex, Readable } from 'node:stream';
  import type { ConnectionOptions as TlsOptions } from 'node:tls';
  import type { DynamicModule, FactoryProvider, INestApplicationContext, ModuleMetadata, Type } from '@nestjs/common';
  import type { Logger } from '@nestjs/common';
  import type { ModuleRef } from '@nestjs/core';
  import { BaseRpcContext, ClientProxy, Server } from '@nestjs/microservices';
  import type { CustomStrategy, CustomTransportStrategy, Deserializer, MessageHandler } from '@nestjs/microservices';
  import type { ReadPacket, Serializer, WritePacket } from '@nestjs/microservices';
  import type { MeterProvider, TracerProvider } from '@opentelemetry/api';
  import type { Observable } from 'rxjs';`;
const EXPORT_LIST = /^(\S+) exports:\n((?: {2}.*\n)+)/gm;

const has = (node, keyword) => node.modifiers?.some(({ kind }) => kind === ts.SyntaxKind[`${keyword}Keyword`]) ?? false;
const nameOf = (node) => (node.declarationList?.declarations[0] ?? node).name?.getText() ?? 'constructor';
const textOf = (nodes) => nodes.map((node) => node.getText()).join(', ');
const genericsOf = ({ typeParameters }) => (typeParameters ? `<${textOf(typeParameters)}>` : '');
const useOf = (node) => nameOf(node) + (node.typeParameters ? `<${node.typeParameters.map(nameOf)}>` : '');
const parametersOf = (node) => `(${textOf(node.parameters)})`;

function exportsOf(report) {
  const lists = [...report.matchAll(EXPORT_LIST)];
  return lists.flatMap(([, entry, names]) =>
    names
      .trim()
      .split(/\n */)
      .map((name) => `${entry} ${name}`),
  );
}

/** A report is flat, so where an inner type has the name of a class, the class stands for both. */
function declarationsOf(report) {
  const { statements } = ts.createSourceFile('', report.replace(EXPORT_LIST, ''), ts.ScriptTarget.Latest, true);
  const classes = new Set(statements.filter(ts.isClassDeclaration).map(nameOf));
  return statements.filter((node) => ts.isClassDeclaration(node) || !classes.has(nameOf(node)));
}

/** As a function type, since the compiler lets a method's parameters get narrower. */
function typeOf(node) {
  const type = node.type?.getText().replace(/^this$/, 'typeof now') ?? `(${node.initializer.getText()})`;
  const isCallable = node.parameters && !ts.isGetAccessor(node);
  return `(${isCallable ? `${genericsOf(node)}${parametersOf(node)} => ${type}` : type})${node.questionToken ? ' | undefined' : ''}`;
}

function useOfClassMember(owner, member) {
  const name = nameOf(member);
  if (ts.isConstructorDeclaration(member)) {
    const type = `${has(owner, 'Abstract') ? 'abstract ' : ''}new ${parametersOf(member)} => unknown`;
    return has(member, 'Private') ? '' : `const was: ${type} = ${useOf(owner)};`;
  }
  const access = (has(member, 'Static') ? nameOf(owner) : 'now') + (name.startsWith('[') ? name : `.${name}`);
  const isWritable = ts.isPropertyDeclaration(member) && !has(member, 'Readonly');
  return `const was: ${typeOf(member)} = ${access}; ${isWritable ? `${access} = was;` : ''}`;
}

/** What a program could do with a declaration: pairs of a label and code, in which `now` has today's type. */
function usesOf(node) {
  const name = nameOf(node);
  if (ts.isFunctionDeclaration(node)) return [[name, `{ const was: ${typeOf(node)} = ${name}; }`]];
  if (ts.isVariableStatement(node))
    return [[name, `{ const was: ${typeOf(node.declarationList.declarations[0])} = ${name}; }`]];
  const use = (label, code) => [label, `void function ${genericsOf(node)}(now: ${useOf(node)}) { ${code} };`];
  const label = (member) => `${name}.${nameOf(member)}`;
  if (ts.isTypeAliasDeclaration(node)) return [use(name, `now = null! as ${node.type.getText()};`)];
  const bases = (node.heritageClauses ?? []).flatMap(({ types }) => types.map((type) => type.getText()));
  if (ts.isClassDeclaration(node)) {
    return [
      use(name, bases.map((base) => `now satisfies ${base};`).join('')),
      ...node.members.map((member) => use(label(member), useOfClassMember(node, member))),
    ];
  }
  const members = node.members.map((member) => member.getText()).join('');
  return [
    use(name, `interface Was ${bases.length > 0 ? `extends ${bases}` : ''} { ${members} } now = null! as Was;`),
    use(name, bases.map((base) => `null! as keyof ${base} satisfies keyof typeof now;`).join('')),
    ...node.members.map((member) => use(label(member), `const was: ${typeOf(member)} = now.${nameOf(member)};`)),
  ];
}

/** What was protected is made public, so that it can be compared. Whatever became protected since stays out of reach. */
function declare(node, released) {
  const before = released.find((each) => nameOf(each) === nameOf(node));
  const wasPublic = (name) => before?.members?.some((member) => nameOf(member) === name && !has(member, 'Protected'));
  const opened = (whole, rest, name) => (wasPublic(name) ? whole : rest);
  return `declare ${node.getText().replace(/protected ((?:\w+ )*(\w+))/g, opened)}`;
}

/** Each export or member of `releasedReport` that `currentReport` lacks or has changed, with the compiler's reason. */
export function findBreaks(releasedReport, currentReport) {
  const exported = new Set(exportsOf(currentReport));
  const gone = exportsOf(releasedReport).filter(
    (name) => !exported.has(name) && !exported.has(name.replace(' type ', ' ')),
  );
  const released = declarationsOf(releasedReport);
  const uses = released.flatMap(usesOf);
  const lines = uses.map(([, code]) => code.replaceAll('\n', ' '));
  const source = [...lines, IMPORTS, ...declarationsOf(currentReport).map((node) => declare(node, released))].join(
    '\n',
  );

  const options = { strict: true, module: ts.ModuleKind.NodeNext, skipLibCheck: true, types: ['node'] };
  const host = ts.createCompilerHost(options);
  const { readFile } = host;
  host.readFile = (path) => (path === FILE ? source : readFile(path));
  const program = ts.createProgram([FILE], options, host);
  const file = program.getSourceFile(FILE);
  const breaks = Object.fromEntries(gone.map((name) => [name, 'It is no longer exported']));
  for (const { start, messageText } of [
    ...program.getSyntacticDiagnostics(file),
    ...program.getSemanticDiagnostics(file),
  ]) {
    const [label] = uses[file.getLineAndCharacterOfPosition(start).line] ?? [];
    if (label) breaks[label] = ts.flattenDiagnosticMessageText(messageText, '\n');
  }
  return breaks;
}
