import { existsSync, readdirSync, realpathSync, statSync } from "node:fs";
import { hostname } from "node:os";
import { dirname, join } from "node:path";
import { macPlatformUuid, probeCommand, probeFile, readHostId } from "./host-id.ts";

/** A machine's identifiers. An identifier that cannot be read is an empty string. */
export interface Host {
  readonly id: string;
  name(): string;
  hardware(): Hardware;
}

interface Hardware {
  /** The board's UUID. */
  board: string;
  /** The serial number of the disk that holds the root file system. */
  disk: string;
}

export function systemHost(hostIdFile?: string): Host {
  let hardware: Hardware | undefined;
  return {
    id: readHostId(hostIdFile),
    name: hostname,
    hardware() {
      hardware ??= probeHardware();
      return hardware;
    },
  };
}

function probeHardware(): Hardware {
  switch (process.platform) {
    case "linux":
      return { board: probeFile("/sys/class/dmi/id/product_uuid"), disk: linuxRootDiskSerial() };
    case "darwin":
      return {
        board: macPlatformUuid(),
        disk: probeCommand(
          /Serial Number: (.+)/,
          "/usr/sbin/system_profiler",
          "SPNVMeDataType",
          "SPSerialATADataType",
        ),
      };
    case "win32":
      return {
        board: powershell("(Get-CimInstance Win32_ComputerSystemProduct).UUID"),
        disk: powershell("(Get-Partition -DriveLetter $env:SystemDrive[0] | Get-Disk).SerialNumber"),
      };
    default:
      return {
        board: probeCommand(/(.+)/, "/bin/kenv", "-q", "smbios.system.uuid"),
        disk: probeCommand(/ident: (?!\(null\))(.+)/, "/sbin/geom", "disk", "list"),
      };
  }
}

function powershell(expression: string): string {
  return probeCommand(/(.+)/, "powershell", "-NoProfile", "-NonInteractive", "-Command", expression);
}

function linuxRootDiskSerial(): string {
  try {
    const { dev } = statSync("/", { bigint: true });
    const major = (dev >> 8n) & 0xfffn;
    const minor = (dev & 0xffn) | ((dev >> 12n) & 0xfff00n);
    return diskSerial(realpathSync(`/sys/dev/block/${major}:${minor}`));
  } catch {
    // The root file system is on no disk, as with an overlay, a network share or a container.
    return "";
  }
}

/** Follows a partition, an encrypted volume or an array down to the first disk beneath it. */
function diskSerial(device: string): string {
  if (existsSync(join(device, "partition"))) return diskSerial(dirname(device));
  const [beneath] = readdirSync(join(device, "slaves")).sort();
  if (beneath) return diskSerial(realpathSync(join(device, "slaves", beneath)));
  const udev = probeFile(`/run/udev/data/b${probeFile(join(device, "dev"))}`);
  return (
    probeFile(join(device, "serial")) ||
    probeFile(join(device, "device", "serial")) ||
    (/^E:ID_SERIAL_SHORT=(.+)$/m.exec(udev)?.[1] ?? "")
  );
}
