/** Node cannot talk to the Windows service controller, so a scheduled task that starts at boot is used instead. */
import type { Manager, Service } from "./service.ts";

/** PowerShell treats curly single quotes as straight ones, so they are escaped too. */
function literal(text: string): string {
  return `'${text.replace(/['‘’‚‛]/g, "$&$&")}'`;
}

function argument(word: string): string {
  return `"${word.replace(/(\\*)("|$)/g, (_, slashes, quote) => slashes + slashes + (quote && '\\"'))}"`;
}

function render({ name, description, dataDir, command: [program = "", ...args] }: Service): string {
  return `# Run these lines in PowerShell as an administrator. Put every setting in the data directory's leasehold.toml.
# The task runs as SYSTEM: --user and --socket-group have no effect on Windows.
New-Item -ItemType Directory -Force -Path ${literal(dataDir)} | Out-Null
icacls ${literal(dataDir)} /inheritance:r /grant:r '*S-1-5-18:(OI)(CI)F' '*S-1-5-32-544:(OI)(CI)F'
$action = New-ScheduledTaskAction -Execute ${literal(program)} -Argument ${literal(args.map(argument).join(" "))}
$settings = New-ScheduledTaskSettingsSet -ExecutionTimeLimit 0 -RestartCount 999 -RestartInterval (New-TimeSpan -Minutes 1) -AllowStartIfOnBatteries -DontStopIfGoingOnBatteries
Register-ScheduledTask -Force -TaskName ${literal(name)} -Description ${literal(description)} -User SYSTEM -Trigger (New-ScheduledTaskTrigger -AtStartup) -Action $action -Settings $settings
Start-ScheduledTask -TaskName ${literal(name)}
# To remove it: Stop-ScheduledTask ${literal(name)}; Unregister-ScheduledTask ${literal(name)}`;
}

export const windows: Manager = {
  dataDirectory: (name) => `${process.env.ProgramData ?? "C:\\ProgramData"}\\${name}`,
  runDirectory: "\\\\.\\pipe",
  render,
};
