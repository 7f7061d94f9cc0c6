import { randomBytes } from "node:crypto";
import { existsSync, readdirSync, readFileSync, renameSync, statSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { beforeEach, describe, expect, test } from "vitest";
import { namespaceFilePath } from "../../src/keystore/directory.ts";
import { openNamespace } from "../../src/keystore/open.ts";
import { BACKENDS, contextFor } from "./backends.ts";

const bytes = (text: string) => Buffer.from(text);

function filesIn(directory: string): string[] {
  return readdirSync(directory, { recursive: true, encoding: "utf8" })
    .map((name) => join(directory, name))
    .filter((path) => statSync(path).isFile());
}

for (const { backend, present, start } of BACKENDS) {
  describe.runIf(present)(`the ${backend} backend`, () => {
    beforeEach(async () => void (await start()));

    test("finds nothing in a new directory, and writes nothing there", async () => {
      const context = contextFor();
      const keystore = await openNamespace(context, "agent");
      expect(await keystore.get("absent")).toBeUndefined();
      expect(await keystore.list()).toEqual([]);
      expect(existsSync(context.dataDir)).toBe(false);
    });

    test.each(["agent", "database/till"] as const)(
      "keeps, replaces and deletes bytes of %s",
      async (namespace) => {
        const context = contextFor();
        const writer = await openNamespace(context, namespace);
        const values = new Map([
          ["__proto__", bytes("an ordinary name")],
          ["a/../ü b", randomBytes(100_000)],
          ["empty", bytes("")],
        ]);
        for (const name of ["gone", ...values.keys()]) await writer.set(name, bytes("first"));
        for (const [name, value] of values) await writer.set(name, value);
        await writer.delete("gone");
        await writer.delete("never there");

        const reader = await openNamespace(context, namespace);
        expect(reader.backend).toBe(backend);
        expect(await reader.list()).toEqual([...values.keys()]);
        for (const [name, value] of values) expect((await reader.get(name))?.equals(value)).toBe(true);
        expect(await reader.get("gone")).toBeUndefined();
      },
    );

    test("gives concurrent creators the same value, and loses none of their other changes", async () => {
      const context = contextFor();
      const rivals = await Promise.all([1, 2, 3].map(() => openNamespace(context, "files")));
      const created = await Promise.all(rivals.map((keystore) => keystore.create("key", randomBytes(32))));
      await Promise.all(rivals.map((keystore, index) => keystore.set(`own-${index}`, bytes("x"))));
      expect(new Set(created.map((value) => value.toString("hex"))).size).toBe(1);
      expect(await rivals[0].list()).toEqual(["key", "own-0", "own-1", "own-2"]);
    });

    test("keeps namespaces separate, and stores no value in plaintext", async () => {
      const context = contextFor();
      const secret = bytes("a value that nobody should read");
      await (await openNamespace(context, "database/a")).set("key", secret);
      expect(await (await openNamespace(context, "database/b")).get("key")).toBeUndefined();
      for (const path of filesIn(context.dataDir)) {
        const stored = readFileSync(path, "latin1");
        for (const form of ["latin1", "base64", "hex"] as const)
          expect(stored).not.toContain(secret.toString(form));
        expect(statSync(path).mode & 0o077).toBe(0);
      }
    });

    test("reports damage as corrupt, never as missing, and sets the file aside unchanged", async () => {
      const context = contextFor();
      const keystore = await openNamespace(context, "files");
      await keystore.set("a", bytes("1"));
      await keystore.set("b", bytes("2"));
      const path = namespaceFilePath(context, "files");
      const stored = JSON.parse(readFileSync(path, "utf8"));
      const swapped = JSON.stringify({ ...stored, entries: { a: stored.entries.b, b: stored.entries.a } });
      for (const damage of [swapped, "", "{"]) {
        writeFileSync(path, damage);
        await expect(keystore.get("a")).rejects.toMatchObject({ code: "KEYSTORE_CORRUPT" });
        await expect(keystore.create("a", bytes("new"))).rejects.toMatchObject({ code: "KEYSTORE_CORRUPT" });
        expect(readFileSync(path, "utf8")).toBe(damage);
      }

      await keystore.setAside();
      expect(await keystore.create("a", bytes("new"))).toEqual(bytes("new"));
      const aside = filesIn(context.dataDir).filter((file) => file.includes(".aside-"));
      expect(aside.map((file) => readFileSync(file, "utf8"))).toEqual(["{"]);
    });

    test("sets one entry aside, and keeps the others", async () => {
      const context = contextFor();
      const keystore = await openNamespace(context, "agent");
      for (const name of ["kept", "suspect"]) await keystore.set(name, bytes(name));
      await keystore.setAside("suspect");
      expect([await keystore.list(), await keystore.get("kept")]).toEqual([["kept"], bytes("kept")]);
      const [aside] = filesIn(context.dataDir).filter((file) => file.includes(".aside-"));
      renameSync(aside, aside.replace(/\.entry\.aside-.*/, ""));
      expect(await keystore.get("suspect")).toEqual(bytes("suspect"));
    });

    test("opens keys to data after the host id and the application's name have changed", async () => {
      const context = contextFor();
      await (await openNamespace(context, "database/till")).set("key", bytes("kept"));
      const changed = await openNamespace(
        { ...context, hostId: "host-2", appName: "other" },
        "database/till",
      );
      expect(await changed.get("key")).toEqual(bytes("kept"));
    });
  });
}
