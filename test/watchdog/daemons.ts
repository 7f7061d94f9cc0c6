/** Real background processes behind an rc-style script. */
import { readdirSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { onTestFinished } from "vitest";
import { probeFile } from "../../src/platform/host-id.ts";
import { isAlive } from "../check/processes.ts";
import { temporaryDirectory } from "../support/temporary.ts";

// A file NAME.hang-VERB or NAME.fail-VERB beside the script makes that verb hang or fail.
const SCRIPT = `#!/bin/sh
verb=\${1#one}
echo "$1" >>"$0.calls"
[ -e "$0.hang-$verb" ] && echo $$ >"$0.hung.pid" && exec sleep 600
[ -e "$0.fail-$verb" ] && exit 3
case $verb in
  start) sleep 600 & echo $! >"$0.pid" ;;
  stop) kill "$(cat "$0.pid")" && rm "$0.pid" ;;
  status) ps -o stat= -p "$(cat "$0.pid")" | grep -qv Z ;;
esac
`;

export function daemons() {
  const directory = temporaryDirectory();
  const pidIn = (file: string) => Number(probeFile(join(directory, file)));
  const runs = (file: string) => pidIn(file) > 0 && isAlive(pidIn(file));
  onTestFinished(() => {
    const left = readdirSync(directory).filter((file) => file.endsWith(".pid") && runs(file));
    for (const file of left) process.kill(pidIn(file), "SIGKILL");
  });
  return (name: string) => {
    const rc = join(directory, name);
    writeFileSync(rc, SCRIPT, { mode: 0o755 });
    return {
      rc,
      pid: () => pidIn(`${name}.pid`),
      running: () => runs(`${name}.pid`),
      hanging: () => runs(`${name}.hung.pid`),
      calls: () => probeFile(`${rc}.calls`).split("\n").filter(Boolean),
      make: (fault: string) => writeFileSync(`${rc}.${fault}`, ""),
    };
  };
}
