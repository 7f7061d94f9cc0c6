import { MAX_AIR_GAP_BYTES } from "../../../protocol/air-gap.ts";
import { listAudit } from "../../auth/audit.ts";
import { createAdminToken, listTokens, revokeToken, whoami } from "../../auth/token-operations.ts";
import { fetchContentKey, rotateContentKey } from "../../content/operations.ts";
import { MAX_IMPORT_BYTES } from "../../import/columns.ts";
import { exportLicenses } from "../../import/export.ts";
import { importLicenses, listImportedLicenses } from "../../import/import.ts";
import { importLicenseFiles } from "../../import/license-files.ts";
import { importMachines } from "../../import/machines.ts";
import {
  confirmLicense,
  issueLicense,
  regenerateKey,
  renewLicense,
  resumeLicense,
  revokeLicense,
  suspendLicense,
  updateLicense,
} from "../../licensing/licenses/changes.ts";
import {
  downloadLicense,
  listLicenseAlerts,
  listLicenses,
  showLicense,
} from "../../licensing/licenses/lookups.ts";
import {
  decommissionMachine,
  extendMachine,
  listMachines,
  releaseMachine,
  showMachine,
  unflagMachine,
} from "../../licensing/machines/operations.ts";
import { showOverview } from "../../overview/overview.ts";
import { issueMachineToken } from "../../secrets/mint.ts";
import { invalidateSecret, listSecrets, rotateSecret } from "../../secrets/operations.ts";
import { eraseAccount, issueAccountToken, showAccount } from "../../snapshots/accounts.ts";
import { setServerUrl } from "../../system/address.ts";
import { confirmClock } from "../../system/clock.ts";
import {
  activateSigningKey,
  listSigningKeys,
  prepareSigningKey,
  publishRetiredKeys,
  showVendorFile,
} from "../../system/signing-keys.ts";
import { showStatus } from "../../system/status.ts";
import { showTelemetry } from "../../telemetry/summary.ts";
import { listDeliveries, retryDeliveries, testWebhook } from "../../webhooks/deliveries.ts";
import {
  addWebhook,
  listWebhooks,
  removeWebhook,
  rotateWebhookSecret,
  showWebhook,
  updateWebhook,
} from "../../webhooks/operations.ts";
import { answerRequestFile } from "../device/air-gap.ts";
import { adminRoute } from "./route.ts";
/**
 * Every route of the admin API, below /api/v1/admin. The OpenAPI document and the types of the admin client
 * are both derived from this list.
 */
export const ADMIN_ROUTES = [
  adminRoute("GET /whoami", whoami),
  adminRoute("GET /admin-tokens", listTokens),
  adminRoute("POST /admin-tokens", createAdminToken, { status: 201 }),
  adminRoute("POST /admin-tokens/:id/revoke", revokeToken),
  adminRoute("GET /audit", listAudit),

  adminRoute("GET /status", showStatus),
  adminRoute("POST /clock/confirm", confirmClock),
  adminRoute("PUT /server-url", setServerUrl),
  adminRoute("GET /vendor-file", showVendorFile),
  adminRoute("GET /keys", listSigningKeys),
  adminRoute("POST /keys/next", prepareSigningKey),
  adminRoute("POST /keys/rotate", activateSigningKey),
  adminRoute("POST /keys/retire", publishRetiredKeys),

  adminRoute("GET /licenses", listLicenses),
  adminRoute("GET /licenses/:key", showLicense),
  adminRoute("GET /licenses/:key/file", downloadLicense),
  adminRoute("GET /license-alerts", listLicenseAlerts),
  adminRoute("POST /licenses", issueLicense, { status: 201 }),
  adminRoute("PATCH /licenses/:key", updateLicense),
  adminRoute("POST /licenses/:key/renew", renewLicense),
  adminRoute("POST /licenses/:key/regenerate", regenerateKey),
  adminRoute("POST /licenses/:key/confirm", confirmLicense),
  adminRoute("POST /licenses/:key/suspend", suspendLicense),
  adminRoute("POST /licenses/:key/resume", resumeLicense),
  adminRoute("POST /licenses/:key/revoke", revokeLicense),
  adminRoute("POST /license-import", importLicenses, { bodyLimit: 1.5 * MAX_IMPORT_BYTES }),
  adminRoute("POST /license-file-import", importLicenseFiles, { bodyLimit: 1.5 * MAX_IMPORT_BYTES }),
  adminRoute("GET /license-import", listImportedLicenses),
  adminRoute("GET /license-export", exportLicenses),

  adminRoute("GET /machines", listMachines),
  adminRoute("GET /machines/:id", showMachine),
  adminRoute("POST /machines/:id/release", releaseMachine),
  adminRoute("POST /machines/:id/decommission", decommissionMachine),
  adminRoute("POST /machines/:id/unflag", unflagMachine),
  adminRoute("POST /machines/:id/extend", extendMachine),
  adminRoute("POST /machine-import", importMachines, { bodyLimit: 1.5 * MAX_IMPORT_BYTES }),
  adminRoute("POST /air-gap/answer", answerRequestFile, { bodyLimit: 2 * MAX_AIR_GAP_BYTES }),

  adminRoute("GET /machines/:id/secrets", listSecrets),
  adminRoute("POST /machines/:id/secrets/rotate", rotateSecret),
  adminRoute("POST /machines/:id/secrets/:version/invalidate", invalidateSecret),
  adminRoute("POST /machines/:id/tokens", issueMachineToken, { status: 201 }),

  adminRoute("POST /content-keys", fetchContentKey),
  adminRoute("POST /content-keys/rotate", rotateContentKey),
  adminRoute("POST /account-tokens", issueAccountToken, { status: 201 }),
  adminRoute("GET /accounts/:account", showAccount),
  adminRoute("DELETE /accounts/:account", eraseAccount),
  adminRoute("GET /telemetry", showTelemetry),

  adminRoute("GET /webhooks", listWebhooks),
  adminRoute("GET /webhooks/:id", showWebhook),
  adminRoute("POST /webhooks", addWebhook, { status: 201 }),
  adminRoute("PATCH /webhooks/:id", updateWebhook),
  adminRoute("POST /webhooks/:id/rotate", rotateWebhookSecret),
  adminRoute("DELETE /webhooks/:id", removeWebhook),
  adminRoute("GET /webhooks/:id/deliveries", listDeliveries),
  adminRoute("POST /webhooks/:id/test", testWebhook),
  adminRoute("POST /webhooks/:id/retry", retryDeliveries),

  adminRoute("GET /overview", showOverview),
];
