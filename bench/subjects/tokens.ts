/** Token validations over one connection, against the one signature check that each must make. */
import { createPublicKey, randomBytes, sign, verify } from "node:crypto";
import { join } from "node:path";
import { connect, type Session } from "../../src/client/session.ts";
import { generatePrivateKey } from "../../src/protocol/keys.ts";
import { Deployment } from "../../test/check/deployment.ts";
import { until } from "../../test/support/child.ts";
import { hasSecretService, SecretService } from "../../test/support/secret-service.ts";
import { hasSwtpm, Swtpm } from "../../test/support/swtpm.ts";
import { inTurns, report, timed } from "../report.ts";

const ROUNDS = 9;
const PER_ROUND = 3000;
const IN_FLIGHT = 64;
/** The size of a token's signed payload. */
const PAYLOAD_BYTES = 380;

interface Backend {
  env: Record<string, string>;
  stop(): Promise<void>;
}

const perSecond = async (work: () => unknown): Promise<number> => (PER_ROUND * 1000) / (await timed(work));

function bareVerification(): () => Promise<number> {
  const privateKey = generatePrivateKey();
  const publicKey = createPublicKey(privateKey);
  const payload = randomBytes(PAYLOAD_BYTES);
  const signature = sign("sha256", payload, privateKey);
  return () =>
    perSecond(() => {
      for (let n = 0; n < PER_ROUND; n++) {
        if (!verify("sha256", payload, publicKey, signature))
          throw new Error("The signature did not verify.");
      }
    });
}

/** The agent remembers no result, so one token costs what many would. */
function validation(session: Session, token: string, inFlight: number): () => Promise<number> {
  return () => {
    let left = PER_ROUND;
    const caller = async (): Promise<void> => {
      while (left-- > 0) {
        const { valid, reason } = await session.validate(token);
        if (!valid) throw new Error(`The token was refused: ${reason}.`);
      }
    };
    return perSecond(() => Promise.all(Array.from({ length: inFlight }, caller)));
  };
}

async function measure(name: string, start: (directory: string) => Promise<Backend>): Promise<void> {
  const site = new Deployment();
  const backend = await start(join(site.directory, name));
  try {
    await site.start("--package pro");
    await site.startAgent("pro", { env: backend.env });
    const [{ machine_id }] = await site.asVendor("machine", "list");
    const issue = ["token", "issue", "--machine", machine_id, "--package", "pro", "--claim", "shift=evening"];
    const { token } = await until("a secret", () => site.asVendor(...issue).catch(() => undefined));
    const session = connect(site);
    const [bare, many, single] = await inTurns(
      ROUNDS,
      bareVerification(),
      validation(session, token, IN_FLIGHT),
      validation(session, token, 1),
    );
    session.close();
    for (const [how, rate] of [
      [`${IN_FLIGHT} in flight`, many],
      ["one at a time", single],
    ] as const) {
      const basis = `${Math.round(rate)}/s, ${Math.round(bare)}/s`;
      report(`${name} keystore, ${how}, against bare ECDSA`, rate / bare, "x", basis, { atLeast: 0.5 });
    }
  } finally {
    await backend.stop();
    await site.close();
  }
}

export async function run(): Promise<void> {
  await measure("file", async () => ({ env: {}, stop: async () => undefined }));
  if (hasSecretService()) await measure("os", (directory) => SecretService.start(directory));
  if (hasSwtpm()) await measure("tpm", (directory) => Swtpm.start(directory));
}
