/** Runs gnome-keyring on a private session bus. Nothing here depends on the test runner. */
import { mkdirSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { Child, until } from "./child.ts";
import { hasPrograms } from "./requirements.ts";

export const hasSecretService = () =>
  hasPrograms("dbus-run-session", "dbus-send", "gnome-keyring-daemon", "secret-tool");

// The configuration lists no service directory, so the bus cannot start a second keyring or a prompt by itself.
const busConfig = (socket: string) => `<busconfig>
  <type>session</type>
  <listen>unix:path=${socket}</listen>
  <policy context="default"><allow send_destination="*"/><allow receive_sender="*"/><allow own="*"/></policy>
</busconfig>`;

export class SecretService {
  /** The variables that put a command's keys in this keyring. */
  readonly env: Record<string, string>;
  readonly #home: Record<string, string | undefined>;
  readonly #bus: Child;
  #keyring: Child | undefined;

  private constructor(directory: string) {
    const [socket, config] = [join(directory, "bus"), join(directory, "bus.conf")];
    writeFileSync(config, busConfig(socket));
    const bus = { DBUS_SESSION_BUS_ADDRESS: `unix:path=${socket}` };
    this.env = { ...bus, LEASEHOLD_KEYSTORE_BACKEND: "os", LEASEHOLD_KEYSTORE_TIMEOUT: "60s" };
    this.#home = { ...bus, HOME: directory, XDG_DATA_HOME: directory, XDG_RUNTIME_DIR: directory };
    // The session lasts as long as its one program, which prints its process id for `stop`.
    const session = ["sh", "-c", "echo session $$; exec sleep 3600"];
    this.#bus = new Child("dbus-run-session", [`--config-file=${config}`, "--", ...session]);
  }

  /** Starts a new, unlocked login keyring in `directory`. The caller must stop it. */
  static async start(directory: string): Promise<SecretService> {
    mkdirSync(directory, { recursive: true, mode: 0o700 });
    const service = new SecretService(directory);
    await service.#bus.waitForOutput(/session \d+\n/);
    await service.unlock();
    return service;
  }

  async lock(): Promise<void> {
    const login = "array:objpath:/org/freedesktop/secrets/collection/login";
    await this.#send("/org/freedesktop/secrets", "org.freedesktop.Secret.Service.Lock", login);
  }

  /** Starts the keyring with its password, as a login does. */
  async unlock(): Promise<void> {
    await this.quit();
    const args = ["--foreground", "--components=secrets", "--unlock"];
    this.#keyring = new Child("gnome-keyring-daemon", args, { env: this.#home, input: "password" });
    const locked = [
      "org.freedesktop.DBus.Properties.Get",
      "string:org.freedesktop.Secret.Collection",
      "string:Locked",
    ];
    await until("the keyring to unlock", async () =>
      (await this.#send("/org/freedesktop/secrets/aliases/default", ...locked)).includes("boolean false"),
    );
  }

  /** Kills the keyring and leaves the bus running. */
  async quit(): Promise<void> {
    if (this.#keyring?.running) await this.#keyring.stop("SIGKILL");
  }

  /** Suspends the keyring, so that it stops answering. */
  freeze(): void {
    this.#keyring?.process.kill("SIGSTOP");
  }

  thaw(): void {
    this.#keyring?.process.kill("SIGCONT");
  }

  /** Runs `secret-tool` on this keyring, and returns what it printed. */
  async tool(args: string[], input?: string): Promise<string> {
    return (await new Child("secret-tool", args, { env: this.#home, input }).finished).stdout;
  }

  async stop(): Promise<void> {
    await this.quit();
    if (this.#bus.running) process.kill(Number(/session (\d+)/.exec(this.#bus.stdout)?.[1]));
    await this.#bus.finished;
  }

  async #send(...message: string[]): Promise<string> {
    const args = ["--session", "--print-reply", "--dest=org.freedesktop.secrets", ...message];
    return (await new Child("dbus-send", args, { env: this.#home }).finished).stdout;
  }
}
