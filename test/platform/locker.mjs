// Tries for a lock `tries` times, and prints the outcome. With `hold`, it then blocks its event loop for good.
import { writeSync } from "node:fs";
import "node:net";

const { module, path, tries = 1, hold, uid, gid } = JSON.parse(process.argv[2]);
if (process.env.PLATFORM) Object.defineProperty(process, "platform", { value: process.env.PLATFORM });
const { tryLock } = await import(module);
if (uid) {
  process.setgroups([]);
  process.setgid(gid);
  process.setuid(uid);
}

let lock;
for (let attempt = 0; attempt < tries && !lock; attempt++) lock = await tryLock(path, "exclusive");
writeSync(1, lock ? "taken" : "busy");
if (hold) Atomics.wait(new Int32Array(new SharedArrayBuffer(4)), 0, 0);
await lock?.release();
