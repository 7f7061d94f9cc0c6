/** The support report. It is built from facts known to be harmless: no file's content is copied into it. */
import { lstatSync } from "node:fs";
import { release, uptime } from "node:os";
import { join } from "node:path";
import { listAudit } from "../../agent/audit/reader.ts";
import { systemDisk } from "../../platform/disk.ts";
import { replaceFile } from "../../platform/durable.ts";
import { LeaseholdError, toLeaseholdError } from "../../platform/errors.ts";
import { parseObject } from "../../platform/json.ts";
import { VERSION } from "../../platform/version.ts";
import { maskLicenseKey } from "../../protocol/license-key.ts";
import type { Diagnosis } from "./diagnose.ts";

const FORMAT = "leasehold-support-report";
const MAX_FILES = 200;
const MAX_AUDIT_RECORDS = 200;

async function listFiles(dataDir: string): Promise<object[]> {
  return (await systemDisk.list(dataDir)).slice(0, MAX_FILES).map((name) => {
    const { size, mode, uid, mtime } = lstatSync(join(dataDir, name), { throwIfNoEntry: false }) ?? {};
    return { name, size, mode: mode?.toString(8), uid, mtime };
  });
}

/** A URL may carry a password before its host or in its query, wherever it is quoted. */
function withoutCredentials(text: string): string {
  return text.replace(/:\/\/\S*@/g, "://").replace(/(:\/\/[^\s?]*)\?\S*/g, "$1");
}

async function describe({ ok, checks, dataDir, location, agent, keystore }: Diagnosis): Promise<string> {
  const { platform, arch, version: node } = process;
  // Leave out the server's settings, which are the vendor's, and the licence's features, which may contain
  // anything.
  const { server: _server, webhooks: _webhooks, ...settings } = location?.settings ?? {};
  const report = {
    format: FORMAT,
    version: 1,
    written_at: new Date().toISOString(),
    system: {
      leasehold: VERSION,
      node,
      platform,
      arch,
      release: release(),
      uptime_seconds: Math.round(uptime()),
    },
    data_dir: dataDir,
    app_name: location?.appName,
    ok,
    checks,
    agent: agent && { ...agent, features: undefined },
    keystore,
    settings,
    variables_set: Object.keys(process.env).filter((name) => /^LEASEHOLD_|_proxy$/i.test(name)),
    files: dataDir && (await listFiles(dataDir).catch(() => undefined)),
    audit:
      dataDir && (await listAudit(systemDisk, dataDir, { limit: MAX_AUDIT_RECORDS }).catch(() => undefined)),
  };
  const key = agent?.license_key;
  const scrub = (text: string): string =>
    withoutCredentials(key ? text.replaceAll(key, maskLicenseKey(key)) : text);
  return `${JSON.stringify(report, (_, value) => (typeof value === "string" ? scrub(value) : value), 2)}\n`;
}

/** Writes the report. It overwrites an earlier report, but no other file. */
export async function writeBundle(path: string, diagnosis: Diagnosis): Promise<void> {
  try {
    const existing = lstatSync(path, { throwIfNoEntry: false });
    const isSmallFile = existing?.isFile() && existing.size < 16 * 1024 * 1024;
    const text = isSmallFile ? String(await systemDisk.read(path)) : undefined;
    if (existing && text !== "" && parseObject(text ?? "")?.format !== FORMAT) {
      throw new LeaseholdError("FILE_EXISTS", `${path} exists, and is no earlier report.`, {
        remedy: "Choose another name.",
      });
    }
    await replaceFile(systemDisk, path, await describe(diagnosis));
  } catch (error) {
    throw toLeaseholdError(error, `write ${path}`);
  }
}
