import { LeaseholdError } from "../../platform/errors.ts";
import { MARK, type Manager, type Service } from "./service.ts";

const pathOf = (name: string): string => `/Library/LaunchDaemons/${name}.plist`;

function string(text: string): string {
  return `<string>${text.replace(/[&<>]/g, (character) => `&#${character.charCodeAt(0)};`)}</string>`;
}

function render({
  name,
  command,
  environment,
  user,
  dataDir,
  socketDirectory = "",
  socketGroup,
}: Service): string {
  if (user && /^(\/private)?\/var\/run(\/|$)/.test(socketDirectory)) {
    throw new LeaseholdError("USAGE", `On macOS, ${user} could not make a socket in ${socketDirectory}.`, {
      remedy: "Set agent.socket to a path outside /var/run, or leave out --user.",
    });
  }
  const variables = Object.entries(environment).map(([key, value]) => `  <key>${key}</key>${string(value)}`);
  const body = [
    `<key>Label</key>${string(name)}`,
    "<key>ProgramArguments</key><array>",
    ...command.map((word) => `  ${string(word)}`),
    "</array>",
    "<key>EnvironmentVariables</key><dict>",
    ...variables,
    "</dict>",
    ...(user ? [`<key>UserName</key>${string(user)}`] : []),
    ...(user && socketGroup ? [`<key>GroupName</key>${string(socketGroup)}`] : []),
    `<key>StandardErrorPath</key>${string(`${dataDir}/service.log`)}`,
    "<key>RunAtLoad</key><true/>",
    "<key>KeepAlive</key><true/>",
    "<key>ThrottleInterval</key><integer>1</integer>",
    "<key>AbandonProcessGroup</key><true/>",
  ];
  return `<?xml version="1.0" encoding="UTF-8"?>
<!DOCTYPE plist PUBLIC "-//Apple//DTD PLIST 1.0//EN" "http://www.apple.com/DTDs/PropertyList-1.0.dtd">
<!-- ${MARK} -->
<plist version="1.0"><dict>
  ${body.join("\n  ")}
</dict></plist>`;
}

export const launchd: Manager = {
  dataDirectory: (name) => `/Library/Application Support/${name}`,
  runDirectory: "/var/run",
  render,
  installer: {
    markerPath: "/bin/launchctl",
    path: pathOf,
    mode: 0o644,
    start: (name) => [["launchctl", "bootstrap", "system", pathOf(name)]],
    stop: (name) => [["launchctl", "bootout", `system/${name}`]],
  },
};
