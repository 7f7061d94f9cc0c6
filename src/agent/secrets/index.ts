/** Secrets, tokens and the audit log, put together for the agent's core. */
import type { Cancel } from "../../platform/clock.ts";
import type { JsonObject } from "../../platform/json.ts";
import type { Validation } from "../../protocol/token.ts";
import type { AdminOperations } from "../admin/protocol.ts";
import { AuditLog } from "../audit/log.ts";
import { audited, auditVerdicts } from "../audit/witness.ts";
import type { AgentContext } from "../context.ts";
import type { Licensing } from "../licensing.ts";
import type { Rider } from "../rider.ts";
import { SecretsAdmin } from "./admin.ts";
import { Keeper } from "./keeper.ts";
import { Validator } from "./validate.ts";

export interface Secrets {
  /** Opens and closes the audit log as well. */
  rider: Rider;
  audit: AuditLog;
  /** The `VALIDATE` operation. */
  validate(args: JsonObject): Validation & { proof?: JsonObject | undefined };
  adminOperations: AdminOperations;
  keeper: Keeper;
  countCheck(version: number, reason: string): void;
  /** By the reason given, since the agent started. */
  tallies: Record<"checks" | "validations", ReadonlyMap<string, number>>;
}

export function createSecrets(context: AgentContext, licensing: Licensing): Secrets {
  const audit = new AuditLog(context, licensing);
  const keeper = new Keeper(context, licensing, audit);
  const validator = new Validator(keeper.vault, licensing);
  const tallies = { checks: new Map<string, number>(), validations: new Map<string, number>() };
  return {
    rider: riderOf(keeper, audit, auditVerdicts(audit, licensing)),
    audit,
    keeper,
    tallies,
    countCheck: (_version, reason) => count(tallies.checks, reason),
    adminOperations: operationsOf(new SecretsAdmin(context, licensing, keeper), audit),
    validate(args) {
      const result = validator.validate(args.token, args.package);
      count(tallies.validations, result.reason);
      audit.recordValidation(result);
      if (!result.valid || args.prove !== true) return result;
      return { ...result, proof: validator.proofOf(String(args.token)) };
    },
  };
}

function count(tally: Map<string, number>, reason: string): void {
  tally.set(reason, (tally.get(reason) ?? 0) + 1);
}

function riderOf(keeper: Keeper, audit: AuditLog, stopAuditing: Cancel): Rider {
  return {
    name: "secrets",
    async open(keys) {
      await audit.open(keys.keystore);
      await keeper.open(keys);
    },
    report: () => keeper.report(),
    receive: (grant, delivery) => keeper.receive(grant, delivery),
    missed: (error) => keeper.missed(error),
    alerts: () => [...keeper.alerts(), ...audit.alerts()],
    status: () => keeper.status(),
    forget: () => keeper.forget(),
    async close() {
      stopAuditing();
      await keeper.close();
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
