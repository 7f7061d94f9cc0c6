import { readFileSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { describe, expect, test } from "vitest";
import { DAY } from "../../src/platform/duration.ts";
import { certifyKey, retiredKeysIn, retireKeys } from "../../src/protocol/envelope.ts";
import { generatePrivateKey, keyId, parsePublicKey, privateKeyPem } from "../../src/protocol/keys.ts";
import { retireSigningKeys, rotateSigningKey } from "../../src/server/api/admin/root-key.ts";
import { rootKeyPath } from "../../src/server/app/directory.ts";
import { Machine } from "../support/machine.ts";
import { ENGINES, testServer } from "../support/server.ts";
import { WireMachine } from "../support/wire-machine.ts";

const TERMS = { customer: "Acme", packages: ["pro"], max_machines: 5 };

describe.each(ENGINES)("signing keys on %s", (engine) => {
  test("a machine that was off during two rotations and a retirement carries on with its old vendor file", async () => {
    const server = await testServer({ engine });
    const root = rootKeyPath(server.dataDir);
    const { license_key: key } = await server.admin("POST", "/licenses", TERMS);
    const other = await server.anotherNode();
    const machine = await new Machine({
      vendor: server.vendor,
      clock: server.clock,
      transport: other.transport,
    }).start({ key });
    await machine.stop();

    await rotateSigningKey(server.admin, root);
    await rotateSigningKey(server.admin, root);
    const { items } = await retireSigningKeys(server.admin, root);
    expect(items.map(({ status }) => status)).toEqual(["retired", "retired", "signing"]);
    await server.clock.advance(10 * DAY);
    expect((await machine.start()).check()).toMatchObject({ licensed: true });

    const { reply, lease } = await new WireMachine({ ...server, transport: other.transport }, key).call(
      "activate",
    );
    expect([lease?.typ, reply?.lease?.kid]).toEqual(["lease", items[2].id]);
    expect(retiredKeysIn(reply?.retired_keys, server.vendor)).toEqual([items[0].id, items[1].id]);
    const { keys, retired } = await other.admin("GET", "/vendor-file");
    expect([keys.length, retired.length]).toEqual([1, 2]);
  });

  test("a Sentinel client is answered with the one key that it knows", async () => {
    const server = await testServer({ engine });
    const { license_key } = await server.admin("POST", "/licenses", TERMS);
    const { items } = await rotateSigningKey(server.admin, rootKeyPath(server.dataDir));
    const activate = (transport: typeof server.transport, keys: typeof server.vendor.keys) =>
      new WireMachine({ ...server, transport, vendor: { keys } }, license_key, {
        protocol: undefined,
      }).activate();
    expect(await activate(server.transport, server.vendor.keys)).toBe("ACTIVE");

    const settings = { ...server.settings, server: { ...server.settings.server, sentinel_key: items[1].id } };
    const { transport, context } = await server.anotherNode({ settings });
    expect(await activate(transport, context.installation.keys.trust.keys.slice(1))).toBe("ACTIVE");
    expect(await activate(transport, server.vendor.keys)).toBeUndefined();
  });

  test("only the root can rotate or retire, and not the key that signs", async () => {
    const server = await testServer({ engine });
    const [root, impostor] = [rootKeyPath(server.dataDir), generatePrivateKey()];
    const before = await server.admin("GET", "/keys");
    writeFileSync(join(server.dataDir, "other.key"), privateKeyPem(impostor));
    const next = parsePublicKey((await server.admin("POST", "/keys/next")).public_key) ?? impostor;
    const attempts = [
      () => rotateSigningKey(server.admin, join(server.dataDir, "other.key")),
      () => rotateSigningKey(server.admin, join(server.dataDir, "absent.key")),
      () => rotateSigningKey(server.admin, server.vendorFile),
      () => server.admin("POST", "/keys/rotate", { certificate: certifyKey(next, impostor) }),
      () => server.admin("POST", "/keys/retire", { statement: retireKeys(["a"], impostor) }),
    ];
    for (const attempt of attempts) await expect(attempt()).rejects.toMatchObject({ code: "WRONG_ROOT_KEY" });
    const retiring = retireSigningKeys(server.admin, root, keyId(server.vendor.keys[0]));
    await expect(retiring).rejects.toMatchObject({ code: "CONFLICT" });
    expect(await server.admin("GET", "/keys")).toEqual(before);
  });

  test("the database alone reveals no private key, and opens under no other wrapping key", async () => {
    const server = await testServer({ engine });
    const stored = JSON.stringify(await server.context.db.selectFrom("facts").selectAll().execute());
    const wrappingKey = join(server.dataDir, "wrapping.key");
    expect(stored).not.toContain(privateKeyPem(server.context.installation.keys.signer.key).split("\n")[1]);
    expect(stored).not.toContain(readFileSync(wrappingKey, "utf8").trim());
    writeFileSync(wrappingKey, "ab".repeat(32));
    await expect(server.anotherNode()).rejects.toMatchObject({ code: "WRONG_WRAPPING_KEY" });
  });
});
