/** The licence operations that a user can call, through the admin socket or `openAgent`. */
import { LeaseholdError } from "../../platform/errors.ts";
import type { JsonObject } from "../../platform/json.ts";
import { isText } from "../../protocol/shape.ts";
import type { Core } from "../core/core.ts";
import type { AgentRuntime } from "../core/runtime.ts";
import { activate, deactivate } from "../seat/activation.ts";
import { applyFile, writeDeactivationRequest, writeRequest } from "../seat/air-gap.ts";
import { parseProvidedLicense } from "../seat/credential.ts";
import { knownCredential } from "../seat/pending-activation.ts";
import type { PendingActivation } from "../state/state.ts";
import type { Status } from "../status/status.ts";
import type { AdminOperations } from "./protocol.ts";

const machineIdIn = (typed: unknown): string | undefined =>
  isText(typed) ? typed.trim().toLowerCase() : undefined;

/** An activation of the licence that the machine has, or has just tried, so that a remedy need not name the key. */
function knownActivation({ agentState }: AgentRuntime, { replace }: JsonObject): PendingActivation {
  const replaces = machineIdIn(replace);
  const credential = knownCredential(agentState.state, replaces !== undefined);
  if (!credential)
    throw new LeaseholdError("USAGE", "This machine knows no licence. Give --license FILE or --key KEY.");
  return { ...credential, replaces };
}

export function licenseOperations(core: Core): AdminOperations {
  const activationIn = ({ license, key, replace }: JsonObject): PendingActivation | undefined => {
    const provided =
      typeof license === "string" ? { license } : typeof key === "string" ? { key } : undefined;
    return (
      provided && {
        ...parseProvidedLicense(provided, core.licensing.trust()),
        replaces: machineIdIn(replace),
      }
    );
  };
  const thenStatus = (done: Promise<void>): Promise<Status> => done.then(() => core.status());

  return {
    async activate(args) {
      const given = activationIn(args);
      return thenStatus(
        core.run((runtime) => activate(runtime, given ?? knownActivation(runtime, args)), {
          replaceCorrupt: true,
        }),
      );
    },
    sync: () => thenStatus(core.contact()),
    deactivate: () => thenStatus(core.run(deactivate)),
    apply: ({ file }) => thenStatus(core.run((runtime) => applyFile(runtime, String(file)))),
    async request(args) {
      if (args.deactivate === true) return core.run(writeDeactivationRequest);
      const given = activationIn(args);
      const write = (runtime: AgentRuntime): Promise<string> =>
        writeRequest(runtime, given ?? (args.replace ? knownActivation(runtime, args) : undefined));
      return core.run(write, { replaceCorrupt: given !== undefined });
    },
  };
}
