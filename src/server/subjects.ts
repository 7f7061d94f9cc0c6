import { subject as accounts } from "./accounts/index.ts";
import { subject as admin } from "./admin/index.ts";
// biome-ignore lint/style/noRestrictedImports: this is the subject that serves the pages, not src/console.
import { subject as webConsole } from "./console/index.ts";
import { subject as content } from "./content/index.ts";
import { subject as drm } from "./drm/index.ts";
import { subject as keys } from "./keys/index.ts";
import { subject as licenses } from "./licenses/index.ts";
import { subject as machines } from "./machines/index.ts";
import { subject as operations } from "./operations/index.ts";
import { subject as overview } from "./overview/index.ts";
import { subject as secrets } from "./secrets/index.ts";
import { subject as snapshots } from "./snapshots/index.ts";
import { subject as spreadsheet } from "./spreadsheet/index.ts";
import type { Subject } from "./subject.ts";
import { subject as telemetry } from "./telemetry/index.ts";
import { subject as webhooks } from "./webhooks/index.ts";

/** In the order of their migrations: a table may refer to those of an earlier subject. */
export const SUBJECTS: readonly Subject[] = [
  operations,
  keys,
  admin,
  licenses,
  machines,
  drm,
  secrets,
  content,
  accounts,
  snapshots,
  telemetry,
  webhooks,
  overview,
  spreadsheet,
  webConsole,
];
