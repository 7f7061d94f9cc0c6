// An application that writes and rekeys until it is killed. It prints each row once that row is committed.
import crypto from "node:crypto";
import { readdirSync, writeSync } from "node:fs";
import { syncBuiltinESMExports } from "node:module";
import { join } from "node:path";

const { dataDir, inPlace, dieAt, eager } = JSON.parse(process.argv[2]);
const say = (...words) => writeSync(1, `${words.join(" ")}\n`);

if (!dieAt) {
  // Without this, most random kills would happen during key derivation, when no data is at risk.
  const { pbkdf2 } = crypto;
  crypto.pbkdf2 = (passphrase, salt, _iterations, ...rest) => pbkdf2(passphrase, salt, 1, ...rest);
  syncBuiltinESMExports();
}

const { openDatabase } = await import("../../dist/database/index.js");
let step;
say("opening");
const database = await openDatabase("app", {
  dataDir,
  autoRekey: false,
  log(_level, _message, fields) {
    if (!fields?.step) return;
    step = fields.step;
    say("step", step);
    if (step === dieAt) process.kill(process.pid, "SIGKILL");
  },
});
database.exec("CREATE TABLE IF NOT EXISTS notes (id INTEGER PRIMARY KEY, body TEXT)");
const state = database.prepare(`SELECT count(*) AS rows, coalesce(max(id), 0) AS last,
  (SELECT * FROM pragma_integrity_check) AS integrity FROM notes`);
say("found", JSON.stringify({ ...state.get(), files: readdirSync(join(dataDir, "databases")).sort() }));

const insert = database.prepare("INSERT INTO notes (body) VALUES (hex(randomblob(500)))");
const write = () => say("row", insert.run().lastInsertRowid);

// An in-place rekey tolerates writes at any time. An export tolerates them only after its rename, and an
// earlier write defers it.
setInterval(() => (inPlace || eager || step === "reopened" || step === "verified") && write(), 4);
for (;;) {
  write();
  await database.rekey({ inPlace }).catch((error) => {
    if (error.code !== "REKEY_PRECONDITION_FAILED") throw error;
  });
  say("cycled");
}
