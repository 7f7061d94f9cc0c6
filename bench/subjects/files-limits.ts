/**
 * Measures what must not grow with a file's size: memory, the time to read a range, and event loop pauses.
 */
import { randomBytes } from "node:crypto";
import { createReadStream } from "node:fs";
import { monitorEventLoopDelay } from "node:perf_hooks";
import { Writable } from "node:stream";
import { pipeline } from "node:stream/promises";
import { setTimeout as sleep } from "node:timers/promises";
import * as files from "../../dist/files/index.js";
import { type Bench, MIB, SCALE, withBench } from "../files/process.ts";
import { interleavedMedians, report, timed } from "../report.ts";

const SIZE = 1024 * SCALE;

async function pipes(bench: Bench): Promise<void> {
  const through = async (mebibytes: number) => {
    const script = `head -c ${mebibytes * MIB} /dev/zero | FILES encrypt | FILES decrypt >/dev/null`;
    const { time, peaks } = await bench.profile(script);
    return { peak: Math.max(...peaks), rate: (mebibytes * MIB) / 1000 / time };
  };
  const [small, large] = [await through(SIZE), await through(10 * SIZE)];
  const basis = `encrypt | decrypt at ${large.rate.toFixed(0)} MB/s`;
  report(`peak memory, ${10 * SIZE} MiB through a pipe`, large.peak, " MB", basis, { atMost: 200 });
  report(`the same, against ${SIZE} MiB`, large.peak / small.peak, " times", `${small.peak.toFixed(0)} MB`, {
    atMost: 1.1,
  });
}

async function ranges(store: files.FileStore): Promise<void> {
  const read = (name: string, mebibytes: number) => () => {
    const start = Math.floor((Math.random() * mebibytes * MIB) / 4096) * 4096;
    return timed(() => store.read(name, { start, end: start + 4095 }));
  };
  const [large, small] = await interleavedMedians(301, read("large", SIZE), read("small", 10));
  const basis = `${large.toFixed(2)} ms and ${small.toFixed(2)} ms, opening included`;
  report(`4 KiB from ${SIZE} MiB, against 10 MiB`, large / small, " times", basis, { atMost: 1.5 });
}

async function longestPause(call: () => Promise<unknown>): Promise<number> {
  const delays = monitorEventLoopDelay({ resolution: 1 });
  delays.enable();
  await sleep(5);
  await call();
  await sleep(5);
  delays.disable();
  return delays.max / 1e6;
}

async function pauses(bench: Bench, store: files.FileStore): Promise<void> {
  const { key } = bench;
  const buffer = Buffer.alloc(128 * MIB * SCALE, randomBytes(64));
  const sealed = await files.encrypt(buffer, key);
  const nowhere = () => new Writable({ write: (_piece, _encoding, done) => done() });
  const calls = {
    "encrypt, a buffer": () => files.encrypt(buffer, key),
    "decrypt, a buffer": () => files.decrypt(sealed, key),
    encryptStream: () => pipeline(createReadStream(bench.path("plain")), files.encryptStream(key), nowhere()),
    encryptFile: () => files.encryptFile(bench.path("plain"), "/dev/null", key),
    "store.put": () => store.put("buffer", buffer),
    "store.read": () => store.read("buffer"),
    "store.verify": () => store.verify(),
  };
  const measures = [() => sleep(300), ...Object.values(calls)].map((call) => () => longestPause(call));
  const [idle, ...longest] = await interleavedMedians(3, ...measures);
  for (const [index, name] of Object.keys(calls).entries()) {
    const basis = `median of 3 runs; idle ${idle.toFixed(1)} ms`;
    report(`longest pause of the event loop in ${name}`, longest[index], " ms", basis, { atMost: 10 });
  }
}

export function run(): Promise<void> {
  return withBench(async (bench) => {
    await pipes(bench);
    bench.fill("plain", SIZE);
    const store = await files.openStore({ root: bench.path("store"), keys: bench.key });
    await store.putFile("large", bench.path("plain"));
    await store.put("small", randomBytes(10 * MIB));
    await ranges(store);
    await pauses(bench, store);
  });
}
