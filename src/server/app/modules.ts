import { subject as admin } from "../admin/index.ts";
import { subject as drm } from "../api/device/routes.ts";
// biome-ignore lint/style/noRestrictedImports: this is the subject that serves the pages, not src/console.
import { subject as webConsole } from "../console/index.ts";
import { subject as content } from "../content/index.ts";
import { subject as spreadsheet } from "../import/export.ts";
import { subject as keys } from "../keys/index.ts";
import { subject as licenses } from "../licenses/index.ts";
import { subject as machines } from "../licensing/module.ts";
import { subject as operations } from "../operations/index.ts";
import { subject as overview } from "../overview/overview.ts";
import { subject as secrets } from "../secrets/module.ts";
import { subject as accounts } from "../snapshots/accounts.ts";
import { subject as snapshots } from "../snapshots/index.ts";
import type { ServerModule } from "../subject.ts";
import { subject as telemetry } from "../telemetry/module.ts";
import { subject as webhooks } from "../webhooks/module.ts";

/** In the order of their migrations: a table may refer to those of an earlier subject. */
export const MODULES: readonly ServerModule[] = [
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
