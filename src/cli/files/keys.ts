import { openKeyRing } from "../../files/key-ring.ts";
import { findKeys, writeKeyFile } from "../../files/key-source.ts";
import { generateMasterKey, masterKeyId, toRing } from "../../files/master-key.ts";
import { retireKey } from "../../files/retire.ts";
import { type ConfirmOptions, confirm } from "../confirm.ts";
import { print, table } from "../output.ts";
import { type KeyFlags, keyOptions } from "./flags.ts";

export async function keygen(flags: KeyFlags & { output?: string; keystore?: boolean }): Promise<void> {
  const output = flags.output === "-" ? undefined : flags.output;
  const key = generateMasterKey();
  const [bytes] = toRing(key);
  const key_id = masterKeyId(bytes);
  if (output === undefined && !flags.keystore) return print(flags, { key, key_id }, key);
  const ring = flags.keystore ? await openKeyRing(keyOptions(flags)) : undefined;
  if (output !== undefined) await writeKeyFile(output, key);
  await ring?.add(bytes);
  const places = [output, ring && "the keystore"].filter(Boolean).join(" and ");
  print(
    flags,
    { key_id, output, keystore: ring !== undefined },
    `Wrote key ${key_id} to ${places}. Without it, the files that it encrypts are lost.`,
  );
}

export async function list(flags: KeyFlags): Promise<void> {
  const ring = await (await findKeys(keyOptions(flags))).load();
  const keys = ring.map((key, index) => ({
    key_id: masterKeyId(key),
    bits: 8 * key.length,
    writes: index === 0,
  }));
  print(
    flags,
    keys,
    table(keys.map(({ key_id, bits, writes }) => [key_id, bits, writes ? "writes" : "reads"])),
  );
}

interface RetireFlags extends KeyFlags, ConfirmOptions {
  root?: string[];
  forget?: string[];
}

export async function retire(id: string, flags: RetireFlags): Promise<void> {
  const stores = await retireKey(await openKeyRing(keyOptions(flags)), id, {
    roots: flags.root ?? [],
    forget: flags.forget ?? [],
    confirm: () => confirm(flags, `Retire key ${id}? Backups and single files that use it will never open.`),
  });
  print(flags, { key_id: id, stores }, `Retired key ${id}.`);
}
