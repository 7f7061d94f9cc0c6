import { sep } from "node:path";
import type { KeystoreStatus } from "../../keystore/status.ts";
import { LeaseholdError } from "../../platform/errors.ts";
import { type Finding, failedWith, ok, skipped, warning } from "./finding.ts";

export function checkKeystore(status: KeystoreStatus, dataDir: string): Finding[] {
  const { backend, key_file, namespaces } = status;
  if (!status.recorded) return [skipped("keystore", "No key has been stored yet.")];
  const problems = new Map(namespaces.flatMap(({ problem }) => (problem ? [[problem.error, problem]] : [])));
  const findings = [...problems.values()].map((problem) =>
    failedWith("keystore", LeaseholdError.fromJSON(problem)),
  );
  const warn = (message: string, remedy: string): unknown =>
    findings.push(warning("keystore", message, remedy));
  if (status.migration_unfinished) {
    warn(
      `The move to the ${backend} keystore is unfinished.`,
      `Run \`leasehold keystore migrate --to ${backend}\`.`,
    );
  }
  if (key_file?.startsWith(dataDir + sep)) {
    warn(
      `The key file ${key_file} lies beside the data that it protects: a copy of the directory opens it all.`,
      "Move it to another volume and set keystore.key_file, or make it the systemd credential keystore-key.",
    );
  }
  // Ignore a recovery key that is not on record: it may come from a `create` that crashed before showing it.
  const onRecord = (id: string): boolean => status.recovery_keys.some((key) => key.id === id);
  const exposed = namespaces
    .filter(
      ({ namespace, state, recovery }) => namespace !== "agent" && state === "ok" && !recovery.some(onRecord),
    )
    .map(({ namespace }) => namespace);
  if (exposed.length > 0) {
    const flag = exposed.some((namespace) => namespace.startsWith("database")) ? " --databases" : "";
    warn(
      `No recovery key on record opens ${exposed.join(", ")}.`,
      `Run \`leasehold keystore recovery create${flag}\`.`,
    );
  }
  return findings.length > 0 ? findings : [ok("keystore", `Every key in the ${backend} keystore opens.`)];
}
