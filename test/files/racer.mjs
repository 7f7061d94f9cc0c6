// One process in a race on a store. It rotates until it is stopped, or else changes the names that start with
// its role, and checks that each still holds what was last acknowledged.
import fs from "node:fs/promises";
import { syncBuiltinESMExports } from "node:module";
import { setTimeout as sleep } from "node:timers/promises";

const { role, root, keys, rounds = 50 } = JSON.parse(process.argv[2]);

// Renames take up to 7 ms, as on a busy disk. Otherwise too few of them would overlap.
const { rename } = fs;
let renames = 0;
fs.rename = (from, to) => sleep(renames++ % 8).then(() => rename(from, to));
syncBuiltinESMExports();
const { openStore } = await import("../../dist/files/index.js");

async function rotate() {
  // Each rotation goes to the other key, so that it always has work.
  const stores = [await openStore({ root, keys }), await openStore({ root, keys: keys.toReversed() })];
  let [stopped, rotated] = [false, 0];
  process.on("SIGTERM", () => {
    stopped = true;
  });
  console.log("ready");
  for (let pass = 0; !stopped; pass++) rotated += (await stores[pass % 2].rotate()).rotated;
  console.log("rotated", rotated);
}

async function write() {
  const store = await openStore({ root, keys });
  const counts = { acknowledged: 0, undone: 0 };
  const read = (name) => store.read(name).then(String, (error) => error.code);
  const change = async (name) => {
    for (let round = 1; round <= rounds; round++) {
      const expected = round % 10 === 0 ? "FILE_NOT_FOUND" : `${round}`;
      await (round % 10 === 0 ? store.remove(name) : store.put(name, Buffer.from(expected)));
      await sleep(round % 12);
      counts.acknowledged++;
      if ((await read(name)) !== expected) counts.undone++;
    }
  };
  await Promise.all([0, 1, 2, 3].map((number) => change(`${role}${number}`)));
  console.log(JSON.stringify(counts));
}

await (role === "rotate" ? rotate() : write());
