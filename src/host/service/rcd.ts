import { MARK, type Manager, type Service } from "./service.ts";

function quote(word: string): string {
  return /^[\w@%+=:,./-]+$/.test(word) ? word : `'${word.replaceAll("'", "'\\''")}'`;
}

/** Makes the name usable as the prefix of shell variables. */
function identifier(name: string): string {
  return name.replace(/\W/g, "_").replace(/^\d/, "_$&");
}

/**
 * Makes the socket's directory, because /var/run is emptied at boot. daemon(8) cannot add a group to its user, but
 * on BSD a new socket has the group of its directory.
 */
function prepareSocketDirectory({ socketDirectory, socketGroup, user }: Service): string {
  if (!socketDirectory) return "";
  const directory = quote(socketDirectory);
  const make = `	[ -d ${directory} ] || install -d -o ${user ?? "root"} ${directory}
`;
  if (!user || !socketGroup) return make;
  // A directory that the user does not own is shared with other programs, and keeps its group.
  return `${make}	find ${directory} -prune -user ${user} -exec chgrp -h ${quote(socketGroup)} {} +
`;
}

/**
 * pfSense deletes rc.conf, so its script has no variable to enable it. pfSense also runs `start` again whenever it
 * restarts its packages, as after a change of the WAN address.
 */
function render(service: Service, system: "FreeBSD" | "pfSense"): string {
  const { name: fullName, description, command, environment, user } = service;
  const name = identifier(fullName);
  const variables = Object.entries(environment).map(([variable, value]) => `${variable}=${value}`);
  const daemon = ["/usr/sbin/daemon", "-f", "-r", "-S", "-T", name, "-P", `/var/run/${name}.pid`];
  const start = [...daemon, ...(user ? ["-u", user] : []), "/usr/bin/env", ...variables, ...command];
  const [rcvar, disabledByDefault, skipIfRunning] =
    system === "pfSense"
      ? ["", "", '\t[ -z "$(check_pidfile $pidfile $command)" ] || return 0\n']
      : [`rcvar=${name}_enable\n`, `: "\${${name}_enable:=NO}"\n`, ""];
  return `#!/bin/sh
# ${MARK}

# PROVIDE: ${name}
# REQUIRE: NETWORKING syslogd
# BEFORE: DAEMON
# KEYWORD: shutdown

. /etc/rc.subr

name=${name}
desc=${quote(description)}
${rcvar}pidfile=/var/run/${name}.pid
command=/usr/sbin/daemon
start_cmd=${name}_start

${name}_start() {
${skipIfRunning}${prepareSocketDirectory(service)}\t${start.map(quote).join(" ")}
}

load_rc_config $name
${disabledByDefault}run_rc_command "$1"`;
}

function scriptPath(name: string): string {
  return `/usr/local/etc/rc.d/${identifier(name)}`;
}

export const rcd: Manager = {
  dataDirectory: (name) => `/var/db/${name}`,
  runDirectory: "/var/run",
  render: (service) => render(service, "FreeBSD"),
  installer: {
    markerPath: "/etc/rc.subr",
    path: scriptPath,
    mode: 0o755,
    packaged: (name) => [`/etc/rc.d/${identifier(name)}`],
    start: (name) => [
      ["sysrc", `${identifier(name)}_enable=YES`],
      ["service", identifier(name), "restart"],
    ],
    stop: (name) => [
      ["service", identifier(name), "onestop"],
      ["sysrc", "-x", `${identifier(name)}_enable`],
    ],
  },
};

/** The program that starts `rc.d/*.sh` when pfSense boots. It starts no other script in that directory. */
export const PFSENSE_MARKER = "/etc/rc.start_packages";

export const pfsense: Manager = {
  ...rcd,
  render: (service) => render(service, "pfSense"),
  installer: {
    markerPath: PFSENSE_MARKER,
    path: (name) => `${scriptPath(name)}.sh`,
    formerPath: scriptPath,
    mode: 0o755,
    packaged: (name) => [scriptPath(name)],
    start: (name) => [[`${scriptPath(name)}.sh`, "restart"]],
    stop: (name) => [
      [`${scriptPath(name)}.sh`, "onestop"],
      [scriptPath(name), "onestop"],
    ],
  },
};
