/** A pfSense appliance below a temporary root: the example, and stand-ins at the names that ZID's packages use. */
import { mkdirSync, readdirSync, readFileSync, writeFileSync } from "node:fs";
import { basename, dirname, join } from "node:path";
import { onTestFinished } from "vitest";
import { probeFile } from "../../src/platform/host-id.ts";
import { isAlive } from "../check/processes.ts";
import { temporaryDirectory } from "../support/temporary.ts";

const EXAMPLE = join(import.meta.dirname, "../../examples/zid-packages");
const SYSTEM_PATH = /\/(usr\/(local|sbin|bin)|etc|conf|var)\/[\w./-]*/g;

/** Each rc script, with its program and the prefix of the only verbs that it accepts. */
const SCRIPTS = [
  ["zid-proxy.sh", "zid-proxy", ""],
  ["zid-threatd", "zid-threatd", ""],
  ["zid_geolocation", "zid-geolocation", "one"],
  ["zid_logs", "zid-logs", "one"],
  ["zid-access.sh", "zidaccess", ""],
  ["zid_orchestration", "zid-orchestration", "one"],
] as const;

export const PROGRAMS = ["zid-appid", ...SCRIPTS.map(([, program]) => program)].sort();

// A file NAME.hang or NAME.fail beside the script makes its stop hang or fail.
const rcScript = (program: string, prefix: string) => `#!/bin/sh
case $1 in
  ${prefix}start)
    ${program === "zid-proxy" ? "touch /var/rules/proxy" : ""}
    /usr/sbin/daemon -f -p /var/run/${program}.pid /usr/local/sbin/${program} ;;
  ${prefix}stop)
    [ -e "$0.hang" ] && echo $$ >>/var/pids && exec sleep 600
    [ ! -e "$0.fail" ] && kill "$(cat /var/run/${program}.pid)" ;;
  *) exit 64 ;;
esac
`;

// It returns once the process has the program's name, which is what pgrep looks for.
const DAEMON = `#!/bin/bash
pidfile=$3; shift 3
echo "$*" >>/var/commands
(exec -a "$*" sleep 600) &
echo $! | tee -a /var/pids >"$pidfile"
while kill -0 $! && [[ $(ps -ww -o args= -p $!) != "$1"* ]]; do :; done
`;

// The real pgrep, limited to the processes that these stand-ins started.
const PGREP = '#!/bin/sh\npgrep "$@" | grep -Fx -f /var/pids\n';

// A firewall rule is a file in /var/rules.
const PHP = `#!/bin/sh
case "$1 $2" in
  "-r "*"'/usr/local/pkg/zid-proxy.inc'"*" zidproxy_service_poststop_hook();") rm -f /var/rules/proxy ;;
  "-r "*"'/usr/local/pkg/zid-geolocation.inc'"*" zid_geolocation_apply_async();") touch /var/rules/geolocation ;;
  "-r "*"'/usr/local/pkg/zid-geolocation.inc'"*" zid_geolocation_clear_floating_rules();") rm -f /var/rules/geolocation ;;
  *) exit 255 ;;
esac
`;

export function configXml(packages: string): string {
  return `<?xml version="1.0"?>\n<pfsense>\n\t<system><enable>on</enable></system>\n\t<installedpackages>\n${packages}\n\t</installedpackages>\n</pfsense>\n`;
}

/** Every package is installed and enabled. The example is unchanged, except that its paths begin at the root. */
export function appliance() {
  const root = temporaryDirectory();
  const write = (path: string, text: string): void => {
    mkdirSync(dirname(root + path), { recursive: true });
    writeFileSync(root + path, text.replace(SYSTEM_PATH, `${root}$&`), { mode: 0o755 });
  };
  const lines = (path: string) =>
    probeFile(root + path)
      .split("\n")
      .filter(Boolean);
  /** Switches on every service but those whose programs are named. */
  const disable = (...programs: string[]): void => {
    const isOn = (program: string) => !programs.includes(program);
    const flag = (program: string, tag = "enable") => `<${tag}>${isOn(program) ? "on" : ""}</${tag}>`;
    const sections = Object.entries({
      zidproxy: flag("zid-proxy") + flag("zid-threatd", "threat_enable"),
      zidgeolocation: flag("zid-geolocation"),
      zidaccess: flag("zidaccess"),
    }).map(([name, flags]) => `<${name}><config>${flags}</config></${name}>`);
    write("/conf/config.xml", configXml(sections.join("\n")));
    write("/usr/local/etc/zid-logs/config.json", JSON.stringify({ enabled: isOn("zid-logs") }));
    write("/etc/rc.conf.local", `zid_orchestration_enable="${isOn("zid-orchestration") ? "YES" : "NO"}"\n`);
  };

  for (const name of readdirSync(EXAMPLE, { recursive: true, encoding: "utf8" })) {
    if (/\.(toml|sh)$/.test(name))
      write(`/usr/local/etc/zid-packages/${name}`, readFileSync(join(EXAMPLE, name), "utf8"));
  }
  for (const [name, program, prefix] of SCRIPTS)
    write(`/usr/local/etc/rc.d/${name}`, rcScript(program, prefix));
  for (const program of PROGRAMS) write(`/usr/local/sbin/${program}`, "");
  for (const name of ["zid-proxy", "zid-geolocation"]) write(`/usr/local/pkg/${name}.inc`, "");
  write("/usr/sbin/daemon", DAEMON);
  write("/usr/bin/pgrep", PGREP);
  write("/usr/local/bin/php", PHP);
  write("/var/pids", "");
  for (const name of ["run", "rules"]) mkdirSync(join(root, "var", name));
  disable();
  onTestFinished(() => {
    for (const pid of lines("/var/pids").map(Number).filter(isAlive)) process.kill(pid, "SIGKILL");
  });

  const programOf = (pid: string) => basename(probeFile(`/proc/${pid}/cmdline`).split(/[ \0]/)[0]);
  return {
    root,
    config: `${root}/usr/local/etc/zid-packages/leasehold.toml`,
    write,
    disable,
    /** The command lines that were given to daemon(8), without the root. */
    commands: () => lines("/var/commands").map((line) => line.replaceAll(root, "")),
    running: () =>
      lines("/var/pids")
        .map(programOf)
        .filter((name) => PROGRAMS.includes(name))
        .sort(),
    rules: () => readdirSync(join(root, "var/rules")).sort(),
  };
}
