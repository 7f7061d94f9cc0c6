/** Builds the secret manager, the token validator and the audit log for the agent's core. */

import type { JsonObject } from "../../platform/json.ts";
import type { Cancel } from "../../platform/timer.ts";
import type { Validation } from "../../protocol/token.ts";
import type { AdminOperations } from "../admin/protocol.ts";
import { audited, auditVerdicts } from "../audit/hooks.ts";
import { AuditLog } from "../audit/log.ts";
import type { AgentContext } from "../core/context.ts";
import type { HeartbeatExtension } from "../core/extensions.ts";
import type { Licensing } from "../core/licensing.ts";
import { SecretsAdmin } from "./admin.ts";
import { SecretManager } from "./manager.ts";
import { Validator } from "./validate.ts";

export interface Secrets {
  /** This extension also opens and closes the audit log. */
  extension: HeartbeatExtension;
  audit: AuditLog;
  /** The `VALIDATE` operation. */
  validate(args: JsonObject): Validation & { proof?: JsonObject | undefined };
  adminOperations: AdminOperations;
  manager: SecretManager;
  countCheck(version: number, reason: string): void;
  /** Counts since the agent started, keyed by the reason in the reply. */
  counters: Record<"checks" | "validations", ReadonlyMap<string, number>>;
}

export function createSecrets(context: AgentContext, licensing: Licensing): Secrets {
  const audit = new AuditLog(context, licensing);
  const manager = new SecretManager(context, licensing, audit);
  const validator = new Validator(manager.secretStore, licensing);
  const counters = { checks: new Map<string, number>(), validations: new Map<string, number>() };
  return {
    extension: createExtension(manager, audit, auditVerdicts(audit, licensing)),
    audit,
    manager,
    counters,
    countCheck: (_version, reason) => count(counters.checks, reason),
    adminOperations: operationsOf(new SecretsAdmin(context, licensing, manager), audit),
    validate(args) {
      const result = validator.validate(args.token, args.package);
      count(counters.validations, result.reason);
      audit.recordValidation(result);
      if (!result.valid || args.prove !== true) return result;
      return { ...result, proof: validator.proofOf(String(args.token)) };
    },
  };
}

function count(counter: Map<string, number>, reason: string): void {
  counter.set(reason, (counter.get(reason) ?? 0) + 1);
}

function createExtension(manager: SecretManager, audit: AuditLog, stopAuditing: Cancel): HeartbeatExtension {
  return {
    name: "secrets",
    async open(keys) {
      await audit.open(keys.keystore);
      await manager.open(keys);
    },
    report: () => manager.report(),
    receive: (grant, delivery) => manager.receive(grant, delivery),
    missed: (error) => manager.missed(error),
    alerts: () => [...manager.alerts(), ...audit.alerts()],
    status: () => manager.status(),
    forget: () => manager.forget(),
    async close() {
      stopAuditing();
      await manager.close();
      await audit.close();
    },
  };
}

function operationsOf(admin: SecretsAdmin, audit: AuditLog): AdminOperations {
  return {
    "audit.flush": () => audit.flush().then(() => ({})),
    "secret.plan-cleanup": (args) => admin.planCleanup(args),
    "secret.list": () => admin.list(),
    ...audited(audit, {
      "secret.rotate": () => admin.rotate(),
      "secret.invalidate": (args) => admin.invalidate(args),
      "secret.cleanup": (args) => admin.cleanup(args),
      "secret.reset": () => admin.reset(),
    }),
  };
}
