// An application that writes, rekeys once if `rekey` is given, and writes again. It prints each committed row.
// With `adopt` or `restore`, it does only that.
import crypto from "node:crypto";
import { writeSync } from "node:fs";
import { syncBuiltinESMExports } from "node:module";

const { dataDir, pragma, rekey, adopt, restore, backup } = JSON.parse(process.argv[2]);
const { pbkdf2 } = crypto;
crypto.pbkdf2 = (passphrase, salt, _iterations, ...rest) => pbkdf2(passphrase, salt, 1, ...rest);
syncBuiltinESMExports();

const { adoptDatabase, openDatabase, restoreDatabase } = await import("../../dist/database/index.js");
if (adopt || restore) {
  await (adopt ? adoptDatabase : restoreDatabase)("app", adopt ?? restore, { dataDir, log: () => undefined });
  writeSync(1, "installed\n");
  process.exit();
}
const log = (_level, _message, fields) => ["reopened", "verified"].includes(fields?.step) && write();
const database = await openDatabase("app", { dataDir, autoRekey: false, log });
if (pragma) database.pragma(pragma);
database.exec("CREATE TABLE IF NOT EXISTS notes (id INTEGER PRIMARY KEY, body TEXT)");
const insert = database.prepare("INSERT INTO notes (body) VALUES (hex(randomblob(1500)))");
const write = () => writeSync(1, `row ${insert.run().lastInsertRowid}\n`);

write();
if (backup) await database.backupTo(backup);
if (rekey) {
  write();
  writeSync(1, "rekeying\n");
  await database.rekey(rekey);
  writeSync(1, "rekeyed\n");
  write();
}
await database.close().closed;
