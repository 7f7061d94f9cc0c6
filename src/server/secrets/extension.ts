/** Fills the `secrets` field of the reply to an active machine's heartbeat. */

import { randomBytes } from "node:crypto";
import { encryptTo } from "../../keystore/jwe.ts";
import { DAY, SECOND } from "../../platform/duration.ts";
import { sha256 } from "../../platform/hash.ts";
import type { JsonObject } from "../../platform/json.ts";
import {
  parseSecretsReport,
  SECRET_BYTES,
  type SealedSecret,
  type SecretsAnswer,
  type SecretsReport,
  termsOf,
} from "../../protocol/secrets.ts";
import type { HeartbeatInput } from "../licensing/seats/extensions.ts";
import type { Context, ServerModule } from "../runtime/context.ts";
import { lockSecrets, markUpToDate, writeSecrets } from "./queries.ts";
import { type IssuedSecret, type Reconciled, reconcile } from "./rotation.ts";

const MAX_LIFETIME_BY_FILE = 3650 * DAY;

async function grantSecrets(context: Context, heartbeat: HeartbeatInput): Promise<JsonObject | undefined> {
  const report = parseSecretsReport(heartbeat.report);
  if (!report) return undefined;
  const digest = sha256(JSON.stringify(report)).slice(0, 32);
  const { secrets_digest, secrets_due_at } = heartbeat.machine;
  if (
    heartbeat.delivery === "network" &&
    digest === secrets_digest &&
    heartbeat.now < (secrets_due_at ?? 0)
  ) {
    return { rotate_at: Number(secrets_due_at), secrets: [], invalidated: [] } satisfies SecretsAnswer;
  }
  const { rotateAt, deliver, invalidated } = await context.transaction((inner) =>
    update(inner, heartbeat, report, digest),
  );
  const secrets = await Promise.all(deliver.map((secret) => encryptForMachine(heartbeat, secret)));
  return { rotate_at: rotateAt, secrets, invalidated } satisfies SecretsAnswer;
}

async function update(
  context: Context,
  heartbeat: HeartbeatInput,
  report: SecretsReport,
  digest: string,
): Promise<Reconciled> {
  const { machine, now, lease, delivery } = heartbeat;
  const { issuedSecrets: before } = await lockSecrets(context, machine.id);
  const result = reconcile(before, {
    report,
    now,
    policy: context.settings.secrets,
    fileLeaseEnd:
      delivery === "file" ? Math.min(lease.not_after * SECOND, now + MAX_LIFETIME_BY_FILE) : undefined,
    nextKey: randomBytes(SECRET_BYTES).toString("base64"),
  });
  const { issuedSecrets, deliver, invalidated, rotateAt } = result;
  await writeSecrets(context, machine.id, issuedSecrets);
  const isUpToDate = deliver.length === 0 && invalidated.length === 0;
  await markUpToDate(context, machine.id, isUpToDate ? { digest, dueAt: rotateAt } : undefined);
  const newest = issuedSecrets.secrets.at(-1);
  if (newest && newest.version !== before.secrets.at(-1)?.version) {
    context.count("secret_issued", newest.rotation_source.toLowerCase());
  }
  return result;
}

async function encryptForMachine(heartbeat: HeartbeatInput, secret: IssuedSecret): Promise<SealedSecret> {
  const jwe = await encryptTo(heartbeat.encryptionKey(), Buffer.from(secret.key ?? "", "base64"));
  // An acknowledged secret is sent again only when the machine has lost it, so it is marked as a recovery.
  return { ...termsOf(secret), ...(secret.acknowledged && { rotation_source: "RECOVERY" }), jwe };
}

export const secretsModule: ServerModule = { heartbeatExtension: { field: "secrets", reply: grantSecrets } };
