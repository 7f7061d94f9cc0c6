/** A vendor who moves from Sentinel DRM: its key, its licence files, and clients that speak as Sentinel's does. */
import { createPublicKey, type KeyObject, randomUUID } from "node:crypto";
import { onTestFinished } from "vitest";
import type { Clock } from "../../src/platform/clock.ts";
import { resolveSettings, type SettingsInput } from "../../src/platform/settings/index.ts";
import { DRM_PATHS } from "../../src/protocol/drm.ts";
import { unverifiedPayload } from "../../src/protocol/envelope.ts";
import { generatePrivateKey, isSignedBy, publicKeyPem, signText } from "../../src/protocol/keys.ts";
import { headersOf, signRequest } from "../../src/protocol/signed-request.ts";
import { listen } from "../../src/server/api/http/listen.ts";
import { initialize } from "../../src/server/app/initialize.ts";
import { type NodeOptions, openNode } from "../../src/server/app/node.ts";
import type { Engine } from "../../src/server/store/store.ts";
import { FakeClock } from "../support/fake-clock.ts";
import { SERVER_URL, temporaryDatabase } from "../support/server.ts";
import { temporaryDirectory } from "../support/temporary.ts";

export const ORG_KEY = generatePrivateKey();
export const SOFTWARE_ID = "0b6f1c52-7d0e-4a39-9c41-5e2a8d7f3b10";

/** A licence file as Sentinel's server writes it: no `kid`, and none of our added fields. */
export function sentinelFile(license_key: string, changes: object = {}, key = ORG_KEY): string {
  const content = {
    v: 1,
    license_key,
    org_id: "the-org",
    software_id: SOFTWARE_ID,
    license_type: "STANDARD",
    issue_date: "2024-02-01",
    expiry_date: "2099-06-30",
    max_machines: 2,
    features: { tier: "gold" },
    server_url: SERVER_URL,
    heartbeat_interval_minutes: 30,
    heartbeat_grace_period_days: 3,
    ...changes,
  };
  const payload = Buffer.from(JSON.stringify(content)).toString("base64url");
  return JSON.stringify({ alg: "ES256", payload, sig: signText(payload, key) });
}

/** A client that was activated before the move. It knows one vendor key, and never sends its own. */
export class SentinelClient {
  readonly id = randomUUID();
  readonly key: KeyObject = generatePrivateKey();

  constructor(
    readonly licenseKey: string,
    readonly clock: Clock,
  ) {}

  /** Its row in the file for `machine import`. */
  get row(): string {
    return `${this.id},${this.licenseKey},"${publicKeyPem(this.key)}"`;
  }

  /** The reply's status; `grace` if there is no reply that it can verify; or the HTTP error on which it would exit. */
  async heartbeat(url: string, extra: object = {}): Promise<string | number> {
    const body = JSON.stringify({ license_key: this.licenseKey, machine_id: this.id, ...extra });
    const timestamp = String(Math.floor(this.clock.now() / 1000));
    const unsigned = { path: DRM_PATHS.heartbeat, machineId: this.id, timestamp, nonce: randomUUID(), body };
    const headers = headersOf(signRequest(unsigned, this.key));
    const response = await fetch(url + unsigned.path, { method: "POST", headers, body }).catch(
      () => undefined,
    );
    if (!response) return "grace";
    const envelope = await response.json();
    if (response.status !== 200) return response.status;
    const reply =
      isSignedBy(envelope.payload, envelope.sig, createPublicKey(ORG_KEY)) && unverifiedPayload(envelope);
    return reply && reply.request_nonce === unsigned.nonce ? String(reply.status) : "grace";
  }
}

export const csvOf = (...rows: string[]): string =>
  ["machine_id,license_key,public_key_pem", ...rows].join("\n");

interface Options extends Pick<NodeOptions, "routes" | "modules"> {
  engine?: Engine;
  server?: SettingsInput["server"];
}

/** A server with the vendor's old key, listening on loopback. */
export async function movedServer({ engine = "sqlite", server, ...parts }: Options = {}) {
  const database_url = engine === "postgres" ? await temporaryDatabase() : undefined;
  const settings = resolveSettings({ server: { database_url, ...server } });
  const place = { ...parts, dataDir: temporaryDirectory(), settings, clock: new FakeClock() };
  const made = await initialize(place, SERVER_URL, { signingKey: ORG_KEY });
  const node = await openNode(place);
  const listener = await listen(node, { host: "127.0.0.1", port: 0 });
  onTestFinished(() => listener.close().then(node.close));
  const { admin } = node;
  return {
    ...place,
    made,
    node,
    admin,
    listener,
    url: listener.url,
    client: (licenseKey: string) => new SentinelClient(licenseKey, place.clock),
    importFiles: (files: Record<string, string>, dry_run = false) =>
      admin("POST /license-file-import", {
        files: Object.entries(files).map(([name, text]) => ({ name, text })),
        dry_run,
      }),
    importMachines: (csv: string, dry_run = false) => admin("POST /machine-import", { csv, dry_run }),
  };
}
