// The order of the folders in lib/, as an ESLint rule. Imports that all point down an order cannot form a circle.
import { dirname, relative, resolve, sep } from 'node:path';

/** From the bottom up. A place is a folder, or a file without its extension. Places on one level know nothing of each other. */
const LEVELS = [
  ['timing'],
  ['codec'],
  ['frames'],
  ['engine'],
  ['client/errors'],
  ['client/options'],
  ['client/address', 'client/address-wildcards'],
  ['client/connecting'],
  ['client/links'],
  ['client/transactions'],
  ['client/sending', 'client/receiving'],
  ['client/dialects'],
  ['client'],
  ['payload'],
  ['database'],
  ['nest', 'testing'],
  ['index', 'cli'],
];
const CLIENT_ENTRIES = ['client/index', 'client/internal'];
/** What a place may not import although it lies below. */
const OUT_OF_REACH = { nest: ['frames', 'engine'] };

const PLACES = LEVELS.flat().sort((one, other) => other.length - one.length);
const levelOf = (place) => LEVELS.findIndex((places) => places.includes(place));
const isInClient = (module) => module.startsWith('client/');

function moduleAt(path) {
  const module = relative(resolve(import.meta.dirname, 'lib'), path);
  return module.replaceAll(sep, '/').replace(/\.[jt]s$/, '');
}

/** A folder of the client has no place until it is listed, and neither has a folder within one. */
function placeOf(module) {
  if (!isInClient(module)) return PLACES.find((place) => place === module.split('/')[0]);
  return PLACES.find((place) => place === module || place === dirname(module));
}

function problemWith(importer, imported) {
  const [from, to] = [placeOf(importer), placeOf(imported)];
  if (!from || !to) return `lib/${from ? imported : importer} has no place in the order of eslint.layers.js`;
  if (from === to) return undefined;
  if (levelOf(to) >= levelOf(from) || OUT_OF_REACH[from]?.includes(to)) {
    return `lib/${from} may not import lib/${to}. Declare the small interface that it needs instead`;
  }
  const reachesIn = isInClient(imported) && !isInClient(importer) && !CLIENT_ENTRIES.includes(imported);
  return reachesIn ? 'Use the client through client/index.ts or client/internal.ts' : undefined;
}

export const importsPointDown = {
  create(context) {
    const check = ({ source }) => {
      if (typeof source?.value !== 'string' || !source.value.startsWith('.')) return;
      const imported = moduleAt(resolve(dirname(context.filename), source.value));
      const problem = problemWith(moduleAt(context.filename), imported);
      if (problem) context.report({ node: source, message: `${problem}: see docs/architecture.md.` });
    };
    return { 'ImportDeclaration, ExportNamedDeclaration, ExportAllDeclaration, ImportExpression, TSImportType': check };
  },
};
