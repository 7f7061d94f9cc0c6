/** What a person can ask of the licence, through the admin socket or `openAgent`. */
import { LeaseholdError } from "../platform/errors.ts";
import type { JsonObject } from "../platform/json.ts";
import { isText } from "../protocol/shape.ts";
import type { AdminOperations } from "./admin/protocol.ts";
import type { Core } from "./core.ts";
import { activate, deactivate } from "./seat/activation.ts";
import { applyFile, writeFarewell, writeRequest } from "./seat/air-gap.ts";
import { readOffer } from "./seat/credential.ts";
import type { Order } from "./state/state.ts";
import type { Status } from "./status.ts";

export function licenseOperations(core: Core): AdminOperations {
  const orderIn = ({ license, key, replace }: JsonObject): Order | undefined => {
    const offer = typeof license === "string" ? { license } : typeof key === "string" ? { key } : undefined;
    const replaces = isText(replace) ? replace.trim().toLowerCase() : undefined;
    return offer && { ...readOffer(offer, core.licensing.trust()), replaces };
  };
  const thenStatus = (done: Promise<void>): Promise<Status> => done.then(() => core.status());

  return {
    async activate(args) {
      const order = orderIn(args);
      if (!order) throw new LeaseholdError("USAGE", "Activation needs a licence file or a key.");
      return thenStatus(core.run((parts) => activate(parts, order), { replaceCorrupt: true }));
    },
    sync: () => thenStatus(core.contact()),
    deactivate: () => thenStatus(core.run(deactivate)),
    apply: ({ file }) => thenStatus(core.run((parts) => applyFile(parts, String(file)))),
    async request(args) {
      if (args.deactivate === true) return core.run(writeFarewell);
      const order = orderIn(args);
      return core.run((parts) => writeRequest(parts, order), { replaceCorrupt: order !== undefined });
    },
  };
}
