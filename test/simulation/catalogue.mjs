import { EMIT_STYLES } from './app/emitter.mjs';
import { ACCEPT_MOMENTS } from './app/jobs.mjs';
import { SETTLEMENTS, TROUBLES } from './app/scripts.mjs';
import { THROWN } from './app/thrown.mjs';
import { TRAFFIC } from './app/traffic.mjs';
import { WAYS } from './broker/ways.mjs';
import { CHECKS } from './model/model.mjs';
import { FAULTS } from './plan/faults.mjs';
import { APPLICATION_FEATURES, PATTERN_FEATURES, SHAPES } from './plan/features.mjs';
import { FLAWS } from './plan/plan.mjs';

const GROUPS = {
  broker: WAYS,
  feature: [...PATTERN_FEATURES, ...APPLICATION_FEATURES],
  shape: SHAPES,
  traffic: TRAFFIC,
  emit: EMIT_STYLES,
  'by hand': SETTLEMENTS,
  accept: ACCEPT_MOMENTS,
  'accept in the mode': ['broker', 'deferred', 'database'],
  handler: TROUBLES,
  thrown: THROWN,
  flaw: FLAWS,
  fault: FAULTS,
  check: Object.keys(CHECKS),
};

/** All that a few hundred seeds must draw, as it is tallied. */
export const CATALOGUE = Object.entries(GROUPS).flatMap(([group, items]) =>
  items.map((item) => `${group}: ${item.name ?? item}`),
);
