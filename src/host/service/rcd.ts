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

function render(service: Service): string {
  const { name: fullName, description, command, environment, user } = service;
  const name = identifier(fullName);
  const variables = Object.entries(environment).map(([variable, value]) => `${variable}=${value}`);
  const daemon = ["/usr/sbin/daemon", "-f", "-r", "-S", "-T", name, "-P", `/var/run/${name}.pid`];
  const start = [...daemon, ...(user ? ["-u", user] : []), "/usr/bin/env", ...variables, ...command];
  return `#!/bin/sh
# ${MARK}

# PROVIDE: ${name}
# REQUIRE: NETWORKING syslogd
# BEFORE: DAEMON
# KEYWORD: shutdown

. /etc/rc.subr

name=${name}
desc=${quote(description)}
rcvar=${name}_enable
pidfile=/var/run/${name}.pid
command=/usr/sbin/daemon
start_cmd=${name}_start

${name}_start() {
${prepareSocketDirectory(service)}\t${start.map(quote).join(" ")}
}

load_rc_config $name
: "\${${name}_enable:=NO}"
run_rc_command "$1"`;
}

export const rcd: Manager = {
  dataDirectory: (name) => `/var/db/${name}`,
  runDirectory: "/var/run",
  render,
  installer: {
    markerPath: "/etc/rc.subr",
    path: (name) => `/usr/local/etc/rc.d/${identifier(name)}`,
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
