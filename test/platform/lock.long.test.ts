import { spawnSync } from "node:child_process";
import { chmodSync, chownSync, readdirSync, utimesSync, writeFileSync } from "node:fs";
import { dirname, join } from "node:path";
import { fileURLToPath } from "node:url";
import { describe, expect, test } from "vitest";
import { buildCommit } from "../compatibility/build-commit.ts";
import { hasRelease } from "../compatibility/versions.ts";
import { killAfterTest } from "../support/background.ts";
import { Child, COMMAND } from "../support/child.ts";
import { canPreload, preloadLibrary } from "../support/preload.ts";
import { temporaryDirectory } from "../support/temporary.ts";

const LOCKER = fileURLToPath(new URL("./locker.mjs", import.meta.url));
const CURRENT = join(dirname(COMMAND), "../platform/lock.js");
const released = () => join(buildCommit("f68cbf2"), "dist/platform/lock.js");

interface Options {
  module?: string;
  uid?: number;
  gid?: number;
  /** A command that runs the process. */
  within?: string[];
  cwd?: string;
}

function lockIn(env: Record<string, string> = {}, parent = temporaryDirectory()) {
  const path = join(parent, "lock");
  // An emulated Windows pipe is a socket in the working directory.
  const pipes = temporaryDirectory();
  function start({ within = [], cwd = pipes, ...options }: Options & { hold?: true; tries?: number }) {
    const request = JSON.stringify({ module: CURRENT, path, ...options });
    const [program, ...args] = [...within, process.execPath, LOCKER, request];
    return killAfterTest(new Child(program, args, { env, cwd }));
  }
  return {
    path,
    /** Starts a holder whose event loop is blocked. */
    async hold(options: Options = {}) {
      const holder = start({ ...options, hold: true });
      await holder.waitForOutput(/taken/);
      return holder;
    },
    /** Tries often enough to fill an emulated listen queue. */
    async attempt(options: Options = {}) {
      const { stdout, stderr } = await start({ ...options, tries: 12 }).finished;
      return stdout + stderr;
    },
  };
}

async function expectHeldUntilKilled(lock: ReturnType<typeof lockIn>, holding: Options, waiting: Options) {
  const holder = await lock.hold(holding);
  expect(await lock.attempt(waiting)).toBe("busy");
  await holder.stop("SIGKILL");
  expect(await lock.attempt(waiting)).toBe("taken");
  expect(readdirSync(lock.path)).toEqual([]);
}

describe.runIf(canPreload())("on an emulated kernel", () => {
  const library = preloadLibrary(join(import.meta.dirname, "other-kernels.c"));

  function lockOn(platform: string, netstat = "exec /bin/cat /proc/net/unix") {
    const bin = temporaryDirectory();
    writeFileSync(join(bin, "netstat"), `#!/bin/sh\n${netstat}\n`, { mode: 0o755 });
    return lockIn({ PLATFORM: platform, LD_PRELOAD: library(), PATH: bin });
  }

  test.each(["linux", "darwin", "freebsd", "win32"])(
    "%s: a holder with a full listen queue keeps its lock until it dies",
    (platform) => expectHeldUntilKilled(lockOn(platform, "exit 1"), {}, {}),
  );

  test("win32: so does a holder in a container, whose pipe cannot be seen", () =>
    expectHeldUntilKilled(lockOn("win32"), { cwd: temporaryDirectory() }, {}));

  describe.runIf(hasRelease())("beside the released version", () => {
    test.each(["linux", "darwin", "win32"])(
      "%s: a released holder keeps its lock until it dies",
      (platform) => expectHeldUntilKilled(lockOn(platform), { module: released() }, {}),
    );

    test.each(["linux", "win32"])("%s: a released process is kept out", async (platform) => {
      const lock = lockOn(platform);
      const holder = await lock.hold();
      expect(await lock.attempt({ module: released() })).toBe("busy");
      await holder.stop("SIGKILL");
      expect(await lock.attempt({ module: released() })).toBe("taken");
    });

    test("darwin: a released process takes a blocked holder's lock, and still no current process can", async () => {
      const lock = lockOn("darwin");
      await lock.hold();
      expect([await lock.attempt({ module: released() }), await lock.attempt()]).toEqual(["taken", "busy"]);
    });

    test("darwin without netstat: a released holder counts as alive until the machine restarts", async () => {
      const lock = lockOn("darwin", "exit 1");
      await (await lock.hold({ module: released() })).stop("SIGKILL");
      expect(await lock.attempt()).toBe("busy");
      for (const entry of readdirSync(lock.path)) utimesSync(join(lock.path, entry), 1, 1);
      expect(await lock.attempt()).toBe("taken");
    });
  });
});

const CONTAINER = ["unshare", "--map-root-user", "--pid", "--net", "--kill-child"];

test.runIf(spawnSync("unshare", [...CONTAINER.slice(1), "true"]).status === 0)(
  "holders that are each process 1 of their own container exclude each other until one dies",
  () => expectHeldUntilKilled(lockIn(), { within: CONTAINER }, { within: CONTAINER }),
);

describe.runIf(process.getuid?.() === 0)("a killed holder does not shut out another user", () => {
  const OWNER = { uid: 1234, gid: 1234 };

  test.each([
    { who: "root", mode: 0o700, holding: {} },
    { who: "a member of the directory's group", mode: 0o770, holding: { uid: 1235, gid: 1234 } },
  ])("when it was $who", ({ mode, holding }) => {
    const parent = temporaryDirectory();
    chownSync(parent, OWNER.uid, OWNER.gid);
    chmodSync(parent, mode);
    return expectHeldUntilKilled(lockIn({}, parent), holding, OWNER);
  });
});
