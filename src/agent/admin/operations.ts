/** The licence operations that a user can call, through the admin socket or `openAgent`. */
import { LeaseholdError } from "../../platform/errors.ts";
import type { JsonObject } from "../../platform/json.ts";
import { isText } from "../../protocol/shape.ts";
import type { Core } from "../core/core.ts";
import { activate, deactivate } from "../seat/activation.ts";
import { applyFile, writeDeactivationRequest, writeRequest } from "../seat/air-gap.ts";
import { parseProvidedLicense } from "../seat/credential.ts";
import type { PendingActivation } from "../state/state.ts";
import type { Status } from "../status/status.ts";
import type { AdminOperations } from "./protocol.ts";

export function licenseOperations(core: Core): AdminOperations {
  const activationIn = ({ license, key, replace }: JsonObject): PendingActivation | undefined => {
    const provided =
      typeof license === "string" ? { license } : typeof key === "string" ? { key } : undefined;
    const replaces = isText(replace) ? replace.trim().toLowerCase() : undefined;
    return provided && { ...parseProvidedLicense(provided, core.licensing.trust()), replaces };
  };
  const thenStatus = (done: Promise<void>): Promise<Status> => done.then(() => core.status());

  return {
    async activate(args) {
      const activation = activationIn(args);
      if (!activation) throw new LeaseholdError("USAGE", "Activation needs a licence file or a key.");
      return thenStatus(core.run((runtime) => activate(runtime, activation), { replaceCorrupt: true }));
    },
    sync: () => thenStatus(core.contact()),
    deactivate: () => thenStatus(core.run(deactivate)),
    apply: ({ file }) => thenStatus(core.run((runtime) => applyFile(runtime, String(file)))),
    async request(args) {
      if (args.deactivate === true) return core.run(writeDeactivationRequest);
      const activation = activationIn(args);
      return core.run((runtime) => writeRequest(runtime, activation), {
        replaceCorrupt: activation !== undefined,
      });
    },
  };
}
